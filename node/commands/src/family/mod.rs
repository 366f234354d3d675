//! The data commands, by the type of value that they serve.

mod bitfield;
mod bitmap;
mod deadline;
mod dump;
mod generic;
mod geo;
mod hash;
mod hyperloglog;
mod lcs;
mod list;
mod object;
mod sampling;
mod scan;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;

pub use object::encoding;

use crate::{Family, Handler};

pub const FAMILIES: &[Family<Handler>] = &[
    Family { group: "string", rows: string::ROWS },
    Family { group: "generic", rows: generic::ROWS },
    Family { group: "generic", rows: deadline::ROWS },
    Family { group: "bitmap", rows: bitmap::ROWS },
    Family { group: "hash", rows: hash::ROWS },
    Family { group: "list", rows: list::ROWS },
    Family { group: "set", rows: set::ROWS },
    Family { group: "sorted-set", rows: sorted_set::ROWS },
    Family { group: "geo", rows: geo::ROWS },
    Family { group: "hyperloglog", rows: hyperloglog::ROWS },
    Family { group: "stream", rows: stream::ROWS },
];

/// What nearly every family needs.
mod prelude {
    pub use slotwise_resp::Reply;
    pub use slotwise_settings::KeyspaceEvents as Class;

    pub use crate::arguments::{self, Options, int, keyword, text};
    pub use crate::{Args, Handler, Outcome, Row, Stop, Store, fail};
}
