//! Turns `spec.config` into a node's flags, checked against the node's own table of settings.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;
use slotwise_resp::words;
use slotwise_settings::{Change, Directive, Settings};

/// Directives that the platforms set, or that would cut a node off from the operator.
const MANAGED: &[&str] = &[
    "aclfile",
    "appenddirname",
    "appendfilename",
    "bind",
    "cluster-allow-replica-migration",
    "cluster-announce-bus-port",
    "cluster-announce-hostname",
    "cluster-announce-ip",
    "cluster-announce-port",
    "cluster-config-file",
    "cluster-enabled",
    "cluster-identity",
    "cluster-port",
    "cluster-replica-no-failover",
    "dbfilename",
    "dir",
    "http-port",
    "logfile",
    "masterauth",
    "masterauth-file",
    "masteruser",
    "pidfile",
    "port",
    "replica-announce-ip",
    "replica-announce-port",
    "replicaof",
    "requirepass",
    "requirepass-file",
    "unixsocket",
];

/// Those that follow from other fields of the spec. Their defaults may be spelt out in `config`.
const DERIVED: &[&str] = &[
    "cluster-announce-tls-port",
    "cluster-secret",
    "cluster-secret-mode",
    "credentials-file",
    "tls-auth-clients",
    "tls-auto-reload-interval",
    "tls-ca-cert-dir",
    "tls-ca-cert-file",
    "tls-cert-file",
    "tls-client-cert-file",
    "tls-client-key-file",
    "tls-cluster",
    "tls-key-file",
    "tls-port",
    "tls-replication",
];

/// Commands that the operator and replication depend on.
const NEEDED_COMMANDS: &[&str] = &["auth", "cluster", "info", "ping", "psync", "replconf"];

/// Directives with the arguments of each of their lines, in order of name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Flags(BTreeMap<&'static str, Vec<Vec<String>>>);

impl Flags {
    pub fn with(mut self, name: &'static str, value: impl ToString) -> Flags {
        self.0.insert(name, vec![vec![value.to_string()]]);
        self
    }

    /// Sets a directive unless it is set already.
    pub fn with_default(self, name: &'static str, value: impl ToString) -> Flags {
        if self.0.contains_key(name) { self } else { self.with(name, value) }
    }

    /// The reverse of `arguments`. Directives that this operator does not know are left out.
    pub fn parse(arguments: &[String]) -> Flags {
        let mut flags = Flags::default();
        for line in arguments.chunk_by(|_, next| !next.starts_with("--")) {
            if let Some(Ok(directive)) = line[0].strip_prefix("--").map(Directive::find) {
                flags.0.entry(directive.name()).or_default().push(line[1..].into());
            }
        }
        flags
    }

    /// The directives here that a running node can be given.
    pub fn live_names(&self) -> impl Iterator<Item = &'static str> {
        self.0.keys().copied().filter(|name| self.has_config_command() && is_live(name))
    }

    /// These flags, with the live directives of `earlier` in place of their own. A member needs no
    /// restart if that is what it was started with.
    pub fn with_live_of(mut self, earlier: &Flags) -> Flags {
        if self.has_config_command() {
            self.0.retain(|name, _| !is_live(name));
            self.0.extend(earlier.0.clone().into_iter().filter(|(name, _)| is_live(name)));
        }
        self
    }

    fn has_config_command(&self) -> bool {
        let mut renames = self.0.get("rename-command").into_iter().flatten();
        !renames.any(|line| line.first().is_some_and(|name| name.eq_ignore_ascii_case("config")))
    }

    pub fn arguments(&self) -> Vec<String> {
        let lines =
            self.0.iter().flat_map(|(name, lines)| lines.iter().map(move |line| (name, line)));
        lines
            .flat_map(|(name, line)| [format!("--{name}")].into_iter().chain(line.iter().cloned()))
            .collect()
    }
}

/// `appendonly` decides which files a node loads. Its container may restart with the flags that it
/// first had, and would then load stale ones. `maxclients` is fitted to the limit on open files only
/// at start.
fn is_live(name: &str) -> bool {
    !matches!(name, "appendonly" | "maxclients")
        && !MANAGED.contains(&name)
        && !DERIVED.contains(&name)
        && Directive::find(name).is_ok_and(|directive| directive.change() == Change::Live)
}

pub fn resolve(
    config: &BTreeMap<String, Value>,
    memory_limit: Option<u64>,
    has_storage: bool,
) -> Result<(Flags, Settings)> {
    let mut flags = Flags::default();
    for (name, value) in config {
        add(&mut flags, name, value).with_context(|| format!("spec.config.{name}"))?;
    }
    flags = flags
        .with("cluster-enabled", "yes")
        .with("cluster-allow-replica-migration", "no")
        // Otherwise a shard whose replicas were cut off for long would wait for a human. Old data
        // cannot win by it: a replica stands only if it has caught up with its primary since it
        // started, and in that primary's latest term, so it lacks at most the tail of that term.
        .with_default("cluster-replica-validity-factor", 0);
    if has_storage {
        flags = flags.with_default("appendonly", "yes");
    }
    if let Some(limit) = memory_limit {
        // The rest is for buffers, fragmentation and the program itself.
        flags = flags.with_default("maxmemory", limit / 4 * 3);
    }

    let settings = Settings::from_arguments(flags.arguments()).context("spec.config")?.settings;
    ensure!(
        memory_limit.is_none_or(|limit| settings.maxmemory < limit),
        "spec.config.maxmemory: must be below spec.resources.limits.memory, or the node would be \
         killed before it evicts"
    );
    Ok((flags, settings))
}

fn add(flags: &mut Flags, name: &str, value: &Value) -> Result<()> {
    let directive = Directive::find(name)?;
    let name = directive.name();
    ensure!(!MANAGED.contains(&name), "the operator manages this directive; remove it");
    ensure!(!flags.0.contains_key(name), "'{name}' is given twice, under different spellings");

    let texts = match value {
        Value::Array(items) if directive.change() == Change::Repeated => {
            items.iter().map(text).collect::<Result<_>>()?
        }
        value => vec![text(value)?],
    };
    let mut settings = Settings::default();
    texts.iter().try_for_each(|text| directive.set(&mut settings, text))?;
    ensure!(
        !DERIVED.contains(&name) || directive.get(&settings) == directive.get(&Settings::default()),
        "the operator manages this directive; remove it, and for TLS use spec.tls"
    );
    ensure!(
        settings.user.iter().all(|user| user[0] != "default"),
        "the operator manages the default user"
    );
    for (command, _) in &settings.rename_command {
        ensure!(
            !NEEDED_COMMANDS.contains(&command.to_lowercase().as_str()),
            "the cluster cannot work without {command}"
        );
    }

    let arguments = |line: String| {
        let words = words::split(line.as_bytes())?;
        Ok(words[1..].iter().map(|word| String::from_utf8_lossy(word).into_owned()).collect())
    };
    let lines: Vec<Vec<String>> =
        directive.to_lines(&settings).into_iter().map(arguments).collect::<Result<_>>()?;
    if lines.iter().flatten().any(|word| word.starts_with("--") || word == "-") {
        bail!("a word of the value would be taken for a flag");
    }
    flags.0.insert(name, lines);
    Ok(())
}

fn text(value: &Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(number) => Ok(number.to_string()),
        // This is what YAML makes of an unquoted `yes` or `no`.
        Value::Bool(flag) => Ok(if *flag { "yes" } else { "no" }.into()),
        _ => Err(anyhow!("the value must be text, a number, yes or no")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(yaml: &str) -> Result<Settings, String> {
        let resolved = resolve(&serde_saphyr::from_str(yaml).unwrap(), Some(1 << 30), true);
        resolved.map(|(_, settings)| settings).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn values_reach_the_node_however_yaml_typed_them() {
        let yaml = r#"{appendonly: no, appendfsync: no, MaxMemory: 100mb, timeout: 5, save: "",
                       rename-command: ['FLUSHALL ""', KEYS K], user: "ann on >a"}"#;
        let settings = settings(yaml).unwrap();
        assert!(!settings.appendonly && settings.save.is_empty());
        assert_eq!(
            (settings.appendfsync.name(), settings.maxmemory, settings.timeout),
            ("no", 100 << 20, 5)
        );
        assert_eq!(
            settings.rename_command,
            [("FLUSHALL".into(), String::new()), ("KEYS".into(), "K".into())]
        );
        assert_eq!(settings.user, [["ann", "on", ">a"]]);
    }

    #[test]
    fn a_newline_in_a_value_adds_no_directive() {
        let settings = settings(r#"cluster-announce-human-nodename: "a\nmaxclients 7""#);
        assert!(settings.is_err() || settings.is_ok_and(|settings| settings.maxclients != 7));
        let settings = self::settings(r#"user: "ann on ~a\nmaxclients 7""#).unwrap();
        assert_eq!((settings.user[0].len(), settings.maxclients), (5, 10_000));
    }

    #[test]
    fn what_would_break_the_cluster_is_refused() {
        for (yaml, start) in [
            ("slaveof: a 1", "spec.config.slaveof: the operator manages"),
            ("tls-port: 1", "spec.config.tls-port: the operator manages"),
            ("user: default off", "spec.config.user: the operator manages the default user"),
            ("user: ann --port 1", "spec.config.user: a word of the value"),
            ("rename-command: CLUSTER x", "spec.config.rename-command: the cluster cannot work"),
            ("maxmemory: 2gb", "spec.config.maxmemory: must be below"),
            ("{Timeout: 1, timeout: 2}", "spec.config.timeout: 'timeout' is given twice"),
        ] {
            let error = settings(yaml).unwrap_err();
            assert!(error.starts_with(start), "{error}");
        }
    }

    #[test]
    fn only_directives_that_cannot_change_live_call_for_a_restart() {
        let flags = |yaml| resolve(&serde_saphyr::from_str(yaml).unwrap(), None, true).unwrap().0;
        let hidden = |rest| format!("{{rename-command: CONFIG secret, {rest}}}");
        for (old, new, restarts) in [
            (
                "{timeout: 1, save: '', user: [a on, b on]}",
                "{maxmemory: 1gb, user: [a on, b on]}",
                false,
            ),
            ("{}", "{tcp-backlog: 5}", true),
            ("{}", "{appendonly: no}", true),
            (&hidden("timeout: 1"), &hidden("timeout: 2"), true),
        ] {
            let started = flags(old).arguments();
            let due = flags(new).with_live_of(&Flags::parse(&started)).arguments();
            assert_eq!(due != started, restarts, "{old} to {new}");
        }
    }

    #[test]
    fn every_live_directive_can_be_set_to_its_default() {
        let defaults = Settings::default();
        for directive in Directive::all().filter(|directive| is_live(directive.name())) {
            let value = directive.get(&defaults);
            let pair = (directive.name().as_bytes(), value.as_bytes());
            assert_eq!(directive.get(&defaults.config_set([pair], false).unwrap()), value);
        }
    }

    #[test]
    fn managed_directives_go_by_their_first_names() {
        assert!(
            MANAGED
                .iter()
                .chain(DERIVED)
                .all(|&name| Directive::find(name).unwrap().name() == name)
        );
    }
}
