//! The point in a history at which some saved data stands, and how files say so.

use slotwise_bus::Term;

/// AOF comments, which stock servers skip. The short one gives only a later offset.
const ANNOTATION: &str = "#slotwise-replication:";
const SHORT_ANNOTATION: &str = "#@";

const TERM: &str = "slotwise-term";
const SHARD: &str = "slotwise-shard";
const SEAL: &str = "slotwise-seal";

/// The seal of files that were written after the last write, by a node that was stopping.
pub const CLOSED: &str = "closed";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Origin {
    pub id: String,
    pub offset: u64,
    /// The database that the stream had selected.
    pub database: usize,
    pub term: Term,
    /// Empty outside a cluster, or if the file does not say.
    pub shard: String,
    /// Why no acknowledged write can be missing, if there is a reason: [`CLOSED`], or the id of
    /// the boot in which the system was given each write before its reply.
    pub seal: String,
}

impl Origin {
    pub fn parse(id: &str, offset: &str, database: &str) -> Option<Origin> {
        let offset = offset.parse::<i64>().ok()?.try_into().ok()?;
        let database = database.parse().ok()?;
        let is_id = id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_alphanumeric());
        is_id.then(|| Origin { id: id.into(), offset, database, ..Origin::default() })
    }

    fn with(self, term: Option<&str>, shard: Option<&str>, seal: Option<&str>) -> Origin {
        Origin {
            term: term.and_then(Term::parse).unwrap_or_default(),
            shard: shard.unwrap_or_default().into(),
            seal: seal.unwrap_or_default().into(),
            ..self
        }
    }

    /// As the auxiliary fields of a snapshot.
    pub fn fields(self) -> impl Iterator<Item = (&'static str, String)> {
        let fields = [
            ("repl-stream-db", self.database.to_string()),
            ("repl-id", self.id),
            ("repl-offset", self.offset.to_string()),
            (TERM, self.term.to_string()),
            (SHARD, self.shard),
            (SEAL, self.seal),
        ];
        fields.into_iter().filter(|(_, value)| !value.is_empty())
    }

    pub fn from_fields<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Option<Origin> {
        let origin =
            Origin::parse(field("repl-id")?, field("repl-offset")?, field("repl-stream-db")?)?;
        Some(origin.with(field(TERM), field(SHARD), field(SEAL)))
    }

    pub fn annotation(&self) -> String {
        let Origin { id, offset, database, term, shard, seal } = self;
        format!("{ANNOTATION}{id}:{offset}:{database}:{term}:{shard}:{seal}\r\n")
    }

    pub fn short_annotation(&self) -> String {
        format!("{SHORT_ANNOTATION}{}\r\n", self.offset)
    }

    pub fn is_annotation(line: &[u8]) -> bool {
        [ANNOTATION, SHORT_ANNOTATION].iter().any(|start| line.starts_with(start.as_bytes()))
    }

    /// Moves `origin` to where a comment says, and returns whether it is one that does.
    pub fn follow_annotation(origin: &mut Option<Origin>, line: &[u8]) -> bool {
        let line = str::from_utf8(line).unwrap_or_default();
        if let Some(offset) = line.strip_prefix(SHORT_ANNOTATION) {
            let moved = origin.as_mut().zip(offset.parse().ok());
            return moved.map(|(origin, offset)| origin.offset = offset).is_some();
        }
        Origin::from_annotation(line).map(|noted| *origin = Some(noted)).is_some()
    }

    fn from_annotation(line: &str) -> Option<Origin> {
        let mut parts = line.strip_prefix(ANNOTATION)?.split(':');
        let origin = Origin::parse(parts.next()?, parts.next()?, parts.next()?)?;
        Some(origin.with(parts.next(), parts.next(), parts.next()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Origin {
        let origin = Origin::parse(&"a".repeat(40), "70", "3").unwrap();
        origin.with(Some("5.2"), Some(&"b".repeat(40)), Some(CLOSED))
    }

    #[test]
    fn fields_and_annotations_read_back() {
        let fields: Vec<_> = sample().fields().collect();
        let field = |name: &str| Some(fields.iter().find(|it| it.0 == name)?.1.as_str());
        assert_eq!(Origin::from_fields(field), Some(sample()));

        let (mut read, later) = (None, Origin { offset: 99, ..sample() });
        let mut follow =
            |line: String| Origin::follow_annotation(&mut read, line.trim().as_bytes());
        assert!(!follow(later.short_annotation()), "an offset alone is no place");
        assert!(follow(sample().annotation()) && follow(later.short_annotation()));
        assert!(!follow("#TS:1700000000".into()));
        assert_eq!(read, Some(later));
    }

    #[test]
    fn an_annotation_without_a_term_reads_as_having_none() {
        let origin = Origin::from_annotation(&format!("{ANNOTATION}{}:70:3", "a".repeat(40)));
        assert_eq!(origin.map(|origin| (origin.offset, origin.term)), Some((70, Term::NONE)));
    }
}
