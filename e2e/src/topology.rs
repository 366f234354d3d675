//! CLUSTER NODES as a client reads it.

use slotwise_slot::SlotSet;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeLine {
    pub id: String,
    /// `ip:port`
    pub address: String,
    pub flags: Vec<String>,
    pub primary: Option<String>,
    pub config_epoch: u64,
    pub connected: bool,
    pub slots: SlotSet,
}

impl NodeLine {
    /// In the order of the ids.
    pub fn parse_all(text: &str) -> Vec<NodeLine> {
        let parse = |line| NodeLine::parse(line).unwrap_or_else(|| panic!("cannot read {line:?}"));
        let mut lines: Vec<_> = text.lines().map(parse).collect();
        lines.sort_by(|a, b| a.id.cmp(&b.id));
        lines
    }

    fn parse(line: &str) -> Option<NodeLine> {
        let words: Vec<_> = line.split(' ').collect();
        let [id, address, flags, primary, _, _, epoch, link, ranges @ ..] = words.as_slice() else {
            return None;
        };
        let owned: Vec<_> =
            ranges.iter().copied().filter(|range| !range.starts_with('[')).collect();
        let slots = SlotSet::parse(&owned.join(" "))?;
        Some(NodeLine {
            id: id.to_string(),
            address: address.split_once('@')?.0.into(),
            flags: flags.split(',').map(String::from).collect(),
            primary: (*primary != "-").then(|| primary.to_string()),
            config_epoch: epoch.parse().ok()?,
            connected: *link == "connected",
            slots,
        })
    }

    pub fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }

    pub fn is_healthy(&self) -> bool {
        self.connected
            && !["fail", "fail?", "handshake", "noaddr"].iter().any(|flag| self.has(flag))
    }
}
