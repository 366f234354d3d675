//! The point in a history at which some saved data stands, and how files say so.

use slotwise_bus::Term;

/// AOF comments, which stock servers skip. The short one gives only a later offset.
const ANNOTATION: &str = "#slotwise-replication:";
const SHORT_ANNOTATION: &str = "#@";

/// The auxiliary fields of a snapshot, in the order of an annotation's parts.
const FIELDS: [&str; 7] = [
    "repl-id",
    "repl-offset",
    "repl-stream-db",
    "slotwise-term",
    "slotwise-shard",
    "slotwise-closed",
    "slotwise-lineage",
];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Origin {
    /// Empty if changes were not being counted, and there is only a term.
    pub id: String,
    pub offset: u64,
    /// The database that the stream had selected.
    pub database: usize,
    pub term: Term,
    /// Empty outside a cluster, or if the file does not say.
    pub shard: String,
    /// Whether a node that was stopping wrote this after its last write.
    pub is_closed: bool,
    /// The histories that this one continues, the latest last, each with where it was left.
    pub lineage: Vec<(String, u64)>,
}

fn is_id(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

impl Origin {
    pub fn parse(id: &str, offset: &str, database: &str) -> Option<Origin> {
        let offset = offset.parse::<i64>().ok()?.try_into().ok()?;
        let database = database.parse().ok()?;
        is_id(id).then(|| Origin { id: id.into(), offset, database, ..Origin::default() })
    }

    pub fn is_counted(&self) -> bool {
        !self.id.is_empty()
    }

    fn parts(&self) -> [String; 7] {
        let counted =
            |number: u64| if self.is_counted() { number.to_string() } else { String::new() };
        let lineage = self.lineage.iter().map(|(id, left_at)| format!("{id}@{left_at}"));
        [
            self.id.clone(),
            counted(self.offset),
            counted(self.database as u64),
            self.term.to_string(),
            self.shard.clone(),
            if self.is_closed { "yes".into() } else { String::new() },
            lineage.collect::<Vec<_>>().join(","),
        ]
    }

    fn from_parts(
        [id, offset, database, term, shard, closed, lineage]: [&str; 7],
    ) -> Option<Origin> {
        let term = Term::parse(term);
        let place = if id.is_empty() {
            term.map(|_| Origin::default())?
        } else {
            Origin::parse(id, offset, database)?
        };
        let ancestor = |text: &str| {
            let (id, left_at) = text.split_once('@').filter(|(id, _)| is_id(id))?;
            Some((id.into(), left_at.parse().ok()?))
        };
        Some(Origin {
            term: term.unwrap_or_default(),
            shard: shard.into(),
            is_closed: closed == "yes",
            lineage: lineage.split(',').filter_map(ancestor).collect(),
            ..place
        })
    }

    /// As the auxiliary fields of a snapshot.
    pub fn fields(self) -> impl Iterator<Item = (&'static str, String)> {
        FIELDS.into_iter().zip(self.parts()).filter(|(_, value)| !value.is_empty())
    }

    pub fn from_fields<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Option<Origin> {
        Origin::from_parts(FIELDS.map(|name| field(name).unwrap_or_default()))
    }

    pub fn annotation(&self) -> String {
        format!("{ANNOTATION}{}\r\n", self.parts().join(":"))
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
        Origin::from_parts(FIELDS.map(|_| parts.next().unwrap_or_default()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uncounted() -> Origin {
        Origin {
            term: Term::parse("5.2").unwrap(),
            shard: "b".repeat(40),
            is_closed: true,
            ..Origin::default()
        }
    }

    fn sample() -> Origin {
        let lineage = vec![("c".repeat(40), 5), ("d".repeat(40), 60)];
        Origin { id: "a".repeat(40), offset: 70, database: 3, lineage, ..uncounted() }
    }

    #[test]
    fn fields_and_annotations_read_back() {
        for origin in [sample(), uncounted()] {
            let fields: Vec<_> = origin.clone().fields().collect();
            let field = |name: &str| Some(fields.iter().find(|it| it.0 == name)?.1.as_str());
            assert_eq!(Origin::from_fields(field).as_ref(), Some(&origin));
            assert_eq!(Origin::from_annotation(origin.annotation().trim()), Some(origin));
        }
        assert_eq!(Origin::from_fields(|_| None), None);
    }

    #[test]
    fn a_short_annotation_moves_a_known_place() {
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
