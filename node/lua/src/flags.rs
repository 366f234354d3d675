//! What a script says about itself in its first line.

use slotwise_resp::words;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScriptFlags {
    pub no_writes: bool,
    pub allow_oom: bool,
    pub allow_stale: bool,
    pub no_cluster: bool,
    pub allow_cross_slot_keys: bool,
}

impl ScriptFlags {
    fn by_name(&mut self) -> [(&'static str, &mut bool); 5] {
        [
            ("no-writes", &mut self.no_writes),
            ("allow-oom", &mut self.allow_oom),
            ("allow-stale", &mut self.allow_stale),
            ("no-cluster", &mut self.no_cluster),
            ("allow-cross-slot-keys", &mut self.allow_cross_slot_keys),
        ]
    }

    /// Returns whether there is such a flag.
    pub(crate) fn set(&mut self, name: &[u8]) -> bool {
        self.by_name()
            .into_iter()
            .find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes()))
            .map(|(_, flag)| *flag = true)
            .is_some()
    }

    pub fn names(mut self) -> Vec<&'static str> {
        self.by_name().into_iter().filter_map(|(name, flag)| flag.then_some(name)).collect()
    }
}

/// A first line such as `#!lua name=library`.
pub struct Header<'a> {
    pub engine: String,
    pub options: Vec<String>,
    /// It starts with the line break, so that line numbers stay right.
    pub body: &'a [u8],
}

impl<'a> Header<'a> {
    /// The outer None is for a source without a header, and the inner for a malformed one.
    pub fn parse(source: &'a [u8]) -> Option<Option<Header<'a>>> {
        let rest = source.strip_prefix(b"#!")?;
        Some(rest.iter().position(|&byte| byte == b'\n').and_then(|end| {
            let mut words = words::split(&source[..end + 2])
                .ok()?
                .into_iter()
                .map(|word| String::from_utf8_lossy(&word).into_owned());
            Some(Header {
                engine: words.next()?.split_off(2),
                options: words.collect(),
                body: &rest[end..],
            })
        }))
    }

    /// The flags and the body of an EVAL script. One without a header has no flags at all.
    pub fn of_script(source: &'a [u8]) -> Result<(Option<ScriptFlags>, &'a [u8]), String> {
        let Some(header) = Header::parse(source) else { return Ok((None, source)) };
        let (header, mut flags) =
            (header.ok_or("ERR Invalid script shebang")?, ScriptFlags::default());
        if header.engine != "lua" {
            return Err(format!("ERR Unexpected engine in script shebang: #!{}", header.engine));
        }
        for option in &header.options {
            let names = option
                .strip_prefix("flags=")
                .ok_or_else(|| format!("ERR Unknown lua shebang option: {option}"))?;
            if let Some(unknown) =
                names.split(',').find(|name| !name.is_empty() && !flags.set(name.as_bytes()))
            {
                return Err(format!("ERR Unexpected flag in script shebang: {unknown}"));
            }
        }
        Ok((Some(flags), header.body))
    }
}
