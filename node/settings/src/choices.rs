//! The settings that are one of a few names.

use crate::kinds::{Kind, only};

/// The kind of every type in this file.
pub(crate) struct OneOf;

macro_rules! choices {
    ($($(#[$doc:meta])* $type:ident { $($variant:ident = $name:literal $(| $alias:literal)*,)+ })+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $type { $($variant,)+ }

        impl $type {
            pub fn name(self) -> &'static str {
                match self { $($type::$variant => $name,)+ }
            }
        }

        impl Kind<$type> for OneOf {
            fn read(&self, words: &[&str], value: &mut $type) -> Result<(), String> {
                *value = match only(words)?.to_ascii_lowercase().as_str() {
                    $($name $(| $alias)* => $type::$variant,)+
                    _ => {
                        let names = Kind::<$type>::syntax(self);
                        return Err(format!("argument(s) must be one of the following: {names}"));
                    }
                };
                Ok(())
            }

            fn show(&self, value: &$type) -> String {
                value.name().into()
            }

            fn syntax(&self) -> String {
                [$($name),+].join(", ")
            }
        }
    )+};
}

choices! {
    /// From the most talkative to the least.
    LogLevel {
        Debug = "debug",
        Verbose = "verbose",
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }
    LogFormat {
        Plain = "plain" | "legacy",
        Json = "json",
    }
    AppendFsync {
        Everysec = "everysec",
        Always = "always",
        No = "no",
    }
    MaxmemoryPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllkeysLru = "allkeys-lru",
        AllkeysLfu = "allkeys-lfu",
        AllkeysRandom = "allkeys-random",
        Noeviction = "noeviction",
    }
    /// The channels that a new user may use.
    ChannelDefault {
        AllChannels = "allchannels",
        ResetChannels = "resetchannels",
    }
    /// Which clients may use a dangerous feature.
    Access {
        No = "no",
        Yes = "yes",
        Local = "local",
    }
    /// Whether a TLS client must show a certificate.
    ClientAuth {
        No = "no",
        Yes = "yes",
        Optional = "optional",
    }
    /// The steps by which a running cluster takes up a secret, in their order.
    SecretMode {
        Accept = "accept",
        Offer = "offer",
        Require = "require",
    }
    /// How redirections and CLUSTER SLOTS name a node.
    EndpointType {
        Ip = "ip",
        Hostname = "hostname",
        Unknown = "unknown-endpoint",
    }
}

impl MaxmemoryPolicy {
    /// Whether keys carry a count of uses rather than the time of the last one.
    pub fn is_lfu(self) -> bool {
        matches!(self, MaxmemoryPolicy::VolatileLfu | MaxmemoryPolicy::AllkeysLfu)
    }

    /// Whether only keys with a deadline may be evicted.
    pub fn is_volatile(self) -> bool {
        self <= MaxmemoryPolicy::VolatileTtl
    }
}
