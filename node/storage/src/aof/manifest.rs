//! The manifest: one line for each file, as in `file appendonly.aof.1.incr.aof seq 1 type i`.

use std::fmt;

use slotwise_resp::words;

#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Manifest, String> {
        let mut manifest = Manifest::default();
        for (index, line) in text.split(|&byte| byte == b'\n').enumerate() {
            if !line.trim_ascii().is_empty() && !line.starts_with(b"#") {
                manifest.add(line).ok_or(format!("line {} is not valid", index + 1))?;
            }
        }
        if manifest.parts().next().is_none() {
            Err("it lists no files".into())
        } else {
            Ok(manifest)
        }
    }

    fn add(&mut self, line: &[u8]) -> Option<()> {
        let words = words::split(line).ok()?;
        let field = |name: &[u8]| {
            str::from_utf8(&words.as_chunks().0.iter().find(|[key, _]| key == name)?[1]).ok()
        };
        let name = field(b"file").filter(|name| !name.contains('/'))?.into();
        let part = Part { name, sequence: field(b"seq")?.parse::<u32>().ok()?.into() };
        match field(b"type")? {
            "b" if self.base.is_none() => self.base = Some(part),
            "i" if self.increments.last().is_none_or(|last| last.sequence < part.sequence) => {
                self.increments.push(part)
            }
            // History: Redis had yet to delete it.
            "h" => {}
            _ => return None,
        }
        Some(())
    }

    /// In the order of loading.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }
}

impl fmt::Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for part in self.parts() {
            let plain =
                part.name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
            let name = if plain { part.name.clone() } else { words::quote(part.name.as_bytes()) };
            let kind = if self.base.as_ref() == Some(part) { 'b' } else { 'i' };
            writeln!(f, "file {name} seq {} type {kind}", part.sequence)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_reads_back() {
        let text = "file \"a b.2.base.rdb\" seq 2 type b\nfile a.3.incr.aof seq 3 type i\n";
        let with_extras =
            format!("# note\r\nfile old seq 1 type h\n{} startoffset 5\n", text.trim());
        assert_eq!(Manifest::parse(with_extras.as_bytes()).unwrap().to_string(), text);
    }

    #[test]
    fn a_bad_line_is_named() {
        assert_eq!(Manifest::parse(b"\nfile ../a seq 1 type b"), Err("line 2 is not valid".into()));
    }
}
