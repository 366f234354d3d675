//! The CONFIG command, and putting settings into effect.

use std::sync::Arc;

use slotwise_commands::arguments::text;
use slotwise_commands::{Args, Outcome, Stop};
use slotwise_host::disk::disk;
use slotwise_resp::Reply;
use slotwise_settings::Settings;
use tracing::info;

use crate::access;
use crate::acl;
use crate::acl::credentials::{self, Content};
use crate::clients::Handle;
use crate::drivers::aof;
use crate::execution::gate;
use crate::node::Node;

/// Completes the settings of a node that is starting, and enters its folder.
pub fn prepare(settings: &mut Settings) -> Result<(), String> {
    if settings.cluster_enabled && settings.replicaof.is_some() {
        return Err("replicaof cannot be used with cluster-enabled; use CLUSTER REPLICATE".into());
    }
    settings.dir = enter(&settings.dir)?;
    for (path, password) in [
        (&settings.requirepass_file, &mut settings.requirepass),
        (&settings.masterauth_file, &mut settings.masterauth),
    ] {
        if !path.is_empty() {
            let content = std::fs::read_to_string(path)
                .map_err(|error| format!("cannot read the password in {path}: {error}"))?;
            *password = content.trim_end_matches(['\r', '\n']).into();
            if password.is_empty() {
                return Err(format!("the password in {path} is empty"));
            }
        }
    }
    Ok(())
}

/// Returns the folder's absolute path.
fn enter(dir: &str) -> Result<String, String> {
    let entered = std::env::set_current_dir(dir).and_then(|()| std::env::current_dir());
    entered
        .map(|path| path.to_string_lossy().into())
        .map_err(|error| format!("cannot use the dir {dir}: {error}"))
}

pub fn get(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let mut found = node.settings.config_get(&args[2..]);
    if node.acl.credentials.is_some() {
        found.retain(|(name, _)| !matches!(*name, "requirepass" | "masterauth" | "primaryauth"));
    }
    reply.map(found.len());
    found.into_iter().for_each(|(name, value)| reply.field(name).bulk(value));
    Ok(())
}

pub fn set(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Stop::SYNTAX) };
    let may_set_protected =
        gate::permits(node.settings.enable_protected_configs, &node.clients[client]);
    let next = node
        .settings
        .config_set(pairs.iter().map(|&[name, value]| (name, value)), may_set_protected);
    let mut next = next.map_err(|error| Stop::error(format!("ERR {error}")))?;
    let refuse = |name: &str, cause: &str| {
        Stop::error(format!(
            "ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}"
        ))
    };
    if next.appendonly != node.settings.appendonly && !node.persistence.has_started {
        return Err(refuse("appendonly", "the data is still being loaded"));
    }
    // Naming a file again, even the same one, is how a new certificate is asked for.
    let tls = (pairs.iter().map(|[name, _]| text(name).to_ascii_lowercase()))
        .find(|name| name.starts_with("tls-") && name != "tls-auto-reload-interval")
        .map(|name| node.tls.prepare(&next).map_err(|error| refuse(&name, &error.to_string())))
        .transpose()?;
    if next.dir != node.settings.dir {
        if next.appendonly || node.persistence.aof.is_open() || node.cluster.is_some() {
            return Err(refuse(
                "dir",
                "it cannot change under an AOF or a cluster configuration file",
            ));
        }
        next.dir = enter(&next.dir).map_err(|cause| refuse("dir", &cause))?;
    }
    if next.appendonly {
        aof::open(node.shared, &mut node.persistence.aof, &node.settings)
            .map_err(|error| refuse("appendonly", &error.to_string()))?;
    }
    let sets_password = pairs.iter().any(|[name, _]| name.eq_ignore_ascii_case(b"requirepass"));
    tls.into_iter().for_each(|contexts| node.tls.install(contexts));
    install(node, next);
    if sets_password {
        acl::apply_requirepass(&mut node.acl, node.table, &node.settings);
    }
    node.memory.follow_up();
    reply.ok();
    Ok(())
}

pub fn install(node: &mut Node, settings: Settings) {
    node.settings = Arc::new(settings);
    node.store.reconfigure(Arc::clone(&node.settings));
    node.log.set_level(node.settings.loglevel);
    node.tls.set_reload_interval(node.settings.tls_auto_reload_interval);
    node.stats.reconfigure(&node.settings);
    if let Some(writer) = node.persistence.aof.writer() {
        writer.set_policy(node.settings.appendfsync);
    }
    if node.settings.appendonly != node.persistence.aof.is_on() && node.persistence.has_started {
        aof::restart(node);
    }
    if let Some(cluster) = &node.cluster {
        cluster.bus.reconfigure(&node.settings);
    }
}

pub fn rewrite(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    let path = node
        .config_file
        .as_ref()
        .ok_or(Stop::fixed("ERR The server is running without a config file"))?;
    let mut settings = Settings::clone(&node.settings);
    // Passwords that live in files stay out of this one, and so does a user that they define.
    let (lines, password_is_in_file) = (node.acl.lines(), !settings.requirepass_file.is_empty());
    let kept = lines.iter().filter(|line| {
        let name = line.split(' ').nth(1).unwrap_or_default();
        let is_in_a_file = password_is_in_file && name == "default"
            || node.acl.credentials.as_ref().is_some_and(|held| held.users.contains(name));
        settings.aclfile.is_empty() && !is_in_a_file
    });
    settings.user = kept.map(|line| line.split(' ').skip(1).map(String::from).collect()).collect();
    if password_is_in_file {
        settings.requirepass.clear();
    }
    if !settings.masterauth_file.is_empty() || node.acl.credentials.is_some() {
        settings.masterauth.clear();
    }
    if node.acl.credentials.is_some() {
        settings.cluster_secret.clear();
    }
    let written = std::fs::canonicalize(path).and_then(|path| {
        let content = settings.rewrite(&String::from_utf8_lossy(&std::fs::read(&path)?));
        slotwise_storage::replace(disk(), &path, content.as_bytes())
    });
    written
        .map(|()| reply.ok())
        .map_err(|error| Stop::error(format!("ERR Rewriting config file: {error}")))
}

pub fn adopt_credentials(node: &mut Node, content: Content) {
    content.define_users(&mut node.acl, node.table, &node.settings);
    access::enforce(&node.acl, &node.observers.pubsub, &mut node.clients, None);
}

pub fn follow_credentials(node: &mut Node) {
    if let Some(content) = credentials::reread(&mut node.acl, &node.settings) {
        let mut settings = Settings::clone(&node.settings);
        content.override_in(&mut settings);
        install(node, settings);
        adopt_credentials(node, content);
        info!("Loaded new credentials");
    }
}
