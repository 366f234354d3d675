//! The members' file of credentials, and what has to be remembered in order to write it.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use slotwise_resp::words::quote;

use crate::checksum::Checksum;
use crate::cluster::Cluster;
use crate::connection::Login;
use crate::resource::User;
use crate::token::random_token;

const REPLICATION: &str = "slotwise-replication";
/// The rule for a user that needs no password.
pub const OPEN: &str = "nopass";

const EVERYTHING: &str = "~* &* +@all";
/// Of the administrative commands, those that leave the topology and the settings alone.
const APPLICATION: &str = "~* &* +@all -@admin +config|get +config|resetstat +role +monitor +slowlog \
    +latency +save +bgsave +lastsave +bgrewriteaof +sync +psync +replconf +module|list +client|list \
    +client|kill +client|unblock +client|no-evict +acl|users +acl|dryrun +cluster|replicas \
    +cluster|slaves +cluster|count-failure-reports +cluster|getslotmigrations";
/// A slot move carries writes of every kind.
const COPYING: &str =
    "~* &* +@all -@admin +psync +replconf +cluster|importslots +cluster|endimport";

/// Members get a new file at different moments, so each stage works beside the one before.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Stage {
    /// Some member may have an image that knows no such file, and only the default user.
    Shared,
    /// Members use their own credentials, and do not yet insist on them.
    Offered,
    Required,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Keyring {
    pub stage: Stage,
    pub operator: String,
    replication: String,
    bus: String,
    /// Each user's password rules, with the time at which each was succeeded.
    passwords: BTreeMap<String, BTreeMap<String, Option<u64>>>,
}

/// The rule that admits this password.
pub fn hashed(password: &[u8]) -> String {
    format!("#{}", Checksum::of(password))
}

impl Keyring {
    pub fn new(stage: Stage) -> Result<Keyring> {
        let (operator, replication, bus) = (random_token()?, random_token()?, random_token()?);
        Ok(Keyring { stage, operator, replication, bus, passwords: BTreeMap::new() })
    }

    /// Takes each user's present rule. A user whose password cannot be read keeps what it has.
    pub fn rotate(&mut self, present: BTreeMap<&str, Option<String>>, overlap: u32, now: u64) {
        self.passwords.retain(|name, _| present.contains_key(name.as_str()));
        for (name, rule) in present {
            let rules = self.passwords.entry(name.into()).or_default();
            if let Some(rule) = rule {
                rules.values_mut().for_each(|succeeded| _ = succeeded.get_or_insert(now));
                rules.insert(rule, None);
            }
            rules.retain(|_, succeeded| {
                succeeded.is_none_or(|time| now < time + u64::from(overlap))
            });
        }
    }

    /// Every word is quoted, so no text from a spec or a Secret can start a line.
    pub fn file(&self, cluster: &Cluster, default_password: &[u8]) -> String {
        let user = |name: &str, passwords: Vec<&str>, rules: &str| {
            // In this order, `nopass` comes after any hash and so overrides it.
            let words = [name, "on"].into_iter().chain(passwords).chain(rules.split_whitespace());
            let words: Vec<String> = words.map(|word| quote(word.as_bytes())).collect();
            format!("user {}\n", words.join(" "))
        };
        let mut file = user(Login::OPERATOR, vec![&hashed(self.operator.as_bytes())], EVERYTHING);
        file += &user(REPLICATION, vec![&hashed(self.replication.as_bytes())], COPYING);
        for (name, passwords) in &self.passwords {
            let declared = cluster.users.iter().find(|user| user.name == *name);
            let rules = match declared.and_then(|user| user.rules.as_deref()) {
                _ if name == User::DEFAULT && self.stage != Stage::Required => EVERYTHING,
                rules => rules.unwrap_or(APPLICATION),
            };
            file += &user(name, passwords.keys().map(String::as_str).collect(), rules);
        }
        let (user, password, mode) = match self.stage {
            Stage::Shared => (User::DEFAULT, default_password, "accept"),
            Stage::Offered => (REPLICATION, self.replication.as_bytes(), "offer"),
            Stage::Required => (REPLICATION, self.replication.as_bytes(), "require"),
        };
        let (password, bus) = (quote(password), &self.bus);
        file + &format!(
            "masteruser {user}\nmasterauth {password}\ncluster-secret {bus}\ncluster-secret-mode {mode}\n"
        )
    }
}

#[cfg(test)]
mod tests {
    use slotwise_settings::Settings;

    use super::*;

    fn cluster(spec: &str) -> Result<Cluster> {
        Cluster::new(&serde_saphyr::from_str(spec).unwrap(), None)
    }

    #[test]
    fn an_old_password_lasts_for_the_overlap_and_one_that_cannot_be_read_stays() {
        let mut keyring = Keyring::new(Stage::Required).unwrap();
        let mut rotate = |rule: Option<&str>, now| {
            keyring.rotate([("ann", rule.map(String::from))].into(), 10, now);
            keyring.passwords["ann"].keys().cloned().collect::<Vec<_>>()
        };
        assert_eq!(rotate(Some("#a"), 0), ["#a"]);
        assert_eq!(rotate(Some("#b"), 100), ["#a", "#b"]);
        assert_eq!(rotate(Some("#b"), 109), ["#a", "#b"]);
        assert_eq!(rotate(None, 110), ["#b"]);
        assert_eq!(rotate(None, 1000), ["#b"]);
    }

    #[test]
    fn text_from_a_spec_or_a_secret_adds_no_directive() {
        let spec =
            r#"{shards: 1, users: [{name: ann, secretName: a, rules: "~a\"\nuser eve on"}]}"#;
        let mut keyring = Keyring::new(Stage::Shared).unwrap();
        keyring.rotate([("ann", Some(hashed(b"a")))].into(), 0, 0);
        let file = keyring.file(&cluster(spec).unwrap(), b"x\nuser eve on");
        let settings = Settings::from_text("the file", file.as_bytes()).unwrap();
        let names: Vec<&str> = settings.user.iter().map(|words| &words[0][..]).collect();
        assert_eq!(names, [Login::OPERATOR, REPLICATION, "ann"]);
        assert_eq!(settings.masterauth, "x\nuser eve on");
    }

    #[test]
    fn a_wrong_user_is_refused_without_repeating_its_password() {
        for (user, cause) in [
            (r#"{name: "a\nuser eve", secretName: a}"#, "the name must"),
            ("{name: slotwise-operator, secretName: a}", "reserved"),
            ("{name: ann}", "secretName is required"),
            ("{name: ann, secretName: a, rules: '~* >hunter2'}", "may not set"),
        ] {
            let error = cluster(&format!("{{shards: 1, users: [{user}]}}")).unwrap_err();
            let error = format!("{error:#}");
            assert!(error.starts_with("spec.users[0]") && error.contains(cause), "{error}");
            assert!(!error.contains("hunter2"));
        }
    }
}
