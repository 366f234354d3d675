//! The command table's rows, and what is read from them: flags, categories and key positions.

use bitflags::bitflags;

use crate::arguments::keyword;
use crate::{Args, Begin, Find, KeyFlags, KeySpec};

/// The commands of one group of the reference.
pub struct Family<H: 'static> {
    pub group: &'static str,
    pub rows: &'static [Row<H>],
}

/// Name, arity, words, keys, summary and handler.
///
/// - The name of a subcommand is `command|subcommand`.
/// - The arity counts the name. A negative one is a minimum.
/// - The words are flags, `@categories` beyond those that the flags imply, `!tips`, and `^2` for
///   the position of a member that it looks up.
/// - The keys are in the notation of [`KeySpec::parse`], with `;` between two.
pub struct Row<H>(
    pub &'static str,
    pub i32,
    pub &'static str,
    pub &'static str,
    pub &'static str,
    pub H,
);

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const MOVABLEKEYS = 1 << 17;
        const ALLOW_BUSY = 1 << 18;
        // COMMAND does not show those from here on.
        const MAY_REPLICATE = 1 << 19;
        /// Runs at once inside MULTI.
        const UNQUEUED = 1 << 20;
        /// Runs on a RESP2 connection that has subscriptions.
        const SUBSCRIBED = 1 << 21;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Flags {
    pub fn shown(self) -> Flags {
        self & Flags::from_bits_retain(Flags::MAY_REPLICATE.bits() - 1)
    }
}

#[derive(Debug)]
pub struct Spec {
    pub name: &'static str,
    pub group: &'static str,
    pub summary: &'static str,
    pub arity: i32,
    pub flags: Flags,
    pub categories: Categories,
    pub tips: Vec<&'static str>,
    pub keys: Vec<KeySpec>,
    /// The position of the only key, for the many commands that have just one.
    pub only_key: Option<usize>,
    /// The position of a field or member that is worth prefetching. A negative one is from the end.
    pub member: Option<isize>,
}

impl Spec {
    /// # Panics
    /// If the row is misspelt.
    pub fn new<H>(
        group: &'static str,
        &Row(name, arity, words, keys, summary, _): &Row<H>,
    ) -> Spec {
        let (mut flags, mut categories, mut tips, mut member) =
            (Flags::empty(), Categories::empty(), Vec::new(), None);
        for word in words.split_whitespace() {
            match word.split_at(1) {
                ("!", tip) => tips.push(tip),
                ("^", position) => member = Some(position.parse().expect(word)),
                ("@", category) => {
                    categories |= Categories::from_name(&category.to_uppercase()).expect(word)
                }
                _ => flags |= Flags::from_name(&word.to_uppercase()).expect(word),
            }
        }
        let keys: Vec<_> = keys.split_terminator(';').map(KeySpec::parse).collect();
        flags.set(Flags::MOVABLEKEYS, keys.iter().any(|key| key.fixed_range().is_none()));
        let only_key = match keys[..] {
            [KeySpec { begin: Begin::Index(index), find: Find::Range { last: 0, .. }, .. }] => {
                Some(index)
            }
            _ => None,
        };
        categories |= implied_categories(flags, categories);
        Spec { name, group, summary, arity, flags, categories, tips, keys, only_key, member }
    }

    #[inline]
    pub fn accepts(&self, arguments: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        arguments == arity || (self.arity < 0 && arguments > arity)
    }

    /// Visits each key, and each shard channel. Returns false if the arguments hide where they are.
    #[inline]
    pub fn for_each_key<'a>(
        &self,
        args: Args<'a>,
        mut visit: impl FnMut(&'a [u8], KeyFlags),
    ) -> bool {
        if self.name == "migrate" {
            return migrate_keys(args).iter().map(|key| visit(key, self.keys[0].flags)).count() > 0;
        }
        self.keys.iter().all(|spec| {
            let flags = if spec.flags.contains(KeyFlags::VARIABLE_FLAGS) {
                self.actual_flags(args)
            } else {
                spec.flags
            };
            match spec.begin {
                Begin::Unknown if flags.contains(KeyFlags::OW) => {
                    sort_destination(args).into_iter().for_each(|key| visit(key, flags))
                }
                Begin::Unknown => {}
                _ => return spec.locate(args, |key| visit(key, flags)),
            }
            true
        })
    }

    /// SET and BITFIELD need more or less access according to their options.
    fn actual_flags(&self, args: Args) -> KeyFlags {
        let has = |from: usize, word: &[u8]| {
            args.iter().skip(from).any(|argument| argument.eq_ignore_ascii_case(word))
        };
        match self.name {
            "set" if !has(3, b"get") => KeyFlags::OW | KeyFlags::UPDATE,
            "bitfield" if !has(2, b"set") && !has(2, b"incrby") => KeyFlags::RO | KeyFlags::ACCESS,
            _ => KeyFlags::RW | KeyFlags::ACCESS | KeyFlags::UPDATE,
        }
    }
}

fn implied_categories(flags: Flags, given: Categories) -> Categories {
    let implications = [
        (flags.contains(Flags::WRITE), Categories::WRITE),
        (
            flags.contains(Flags::READONLY) && !given.contains(Categories::SCRIPTING),
            Categories::READ,
        ),
        (flags.contains(Flags::ADMIN), Categories::ADMIN | Categories::DANGEROUS),
        (flags.contains(Flags::PUBSUB), Categories::PUBSUB),
        (flags.contains(Flags::BLOCKING), Categories::BLOCKING),
        (flags.contains(Flags::FAST), Categories::FAST),
        (!flags.contains(Flags::FAST), Categories::SLOW),
    ];
    implications.into_iter().filter_map(|(holds, categories)| holds.then_some(categories)).collect()
}

fn migrate_keys(args: Args<'_>) -> Args<'_> {
    let mut at = 6;
    while let Some(option) = args.get(at) {
        at += match &*keyword(option) {
            "keys" => return &args[at + 1..],
            "auth" => 2,
            "auth2" => 3,
            _ => 1,
        };
    }
    &args[3..4]
}

fn sort_destination(args: Args<'_>) -> Option<&[u8]> {
    let (mut at, mut destination) = (2, None);
    while let Some(option) = args.get(at) {
        at += match &*keyword(option) {
            "limit" => 3,
            "get" | "by" => 2,
            "store" => {
                destination = args.get(at + 1).copied();
                2
            }
            _ => 1,
        };
    }
    destination
}
