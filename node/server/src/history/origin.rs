//! The point in a replication history at which some saved data stands.

const ANNOTATION: &str = "#slotwise-replication:";

#[derive(Clone)]
pub struct Origin {
    pub id: String,
    pub offset: u64,
    /// The database that the stream had selected.
    pub database: usize,
}

impl Origin {
    /// As the auxiliary fields of a snapshot.
    pub fn fields(self) -> [(&'static str, String); 3] {
        [
            ("repl-stream-db", self.database.to_string()),
            ("repl-id", self.id),
            ("repl-offset", self.offset.to_string()),
        ]
    }

    pub fn from_fields<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Option<Origin> {
        Origin::parse(field("repl-id")?, field("repl-offset")?, field("repl-stream-db")?)
    }

    /// As a comment in an AOF, which stock servers skip.
    pub fn annotation(&self) -> String {
        format!("{ANNOTATION}{}:{}:{}\r\n", self.id, self.offset, self.database)
    }

    pub fn from_annotation(line: &[u8]) -> Option<Origin> {
        let mut parts = str::from_utf8(line).ok()?.strip_prefix(ANNOTATION)?.split(':');
        Origin::parse(parts.next()?, parts.next()?, parts.next()?)
    }

    pub fn parse(id: &str, offset: &str, database: &str) -> Option<Origin> {
        let offset = offset.parse::<i64>().ok()?.try_into().ok()?;
        (id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_alphanumeric())).then_some(Origin {
            id: id.into(),
            offset,
            database: database.parse().ok()?,
        })
    }
}
