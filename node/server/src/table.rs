//! The one table of commands, put together from the rows of every family.

use rustc_hash::FxHashMap;
use slotwise_commands::arguments::text;
use slotwise_commands::{
    Args, Categories, FAMILIES, Family, Flags, Handler, Outcome, Row, Spec, Stop,
};

/// The places of the handlers. The first two serve the commands that the table adds by itself.
const PARENT: usize = 0;
const HELP: usize = 1;
const FIRST_ROW: usize = 2;

#[derive(Clone, Copy)]
pub enum Run {
    Data(Handler),
    /// The place of its handler in the list that [`handlers`] makes.
    Server(usize),
}

pub struct Command {
    /// Its place in the table.
    pub id: usize,
    pub spec: Spec,
    pub run: Run,
    pub subcommands: Vec<usize>,
}

impl Command {
    /// The name without that of the command above it.
    pub fn word(&self) -> &'static str {
        self.spec.name.rsplit('|').next().unwrap_or_default()
    }

    #[inline]
    pub fn is(&self, flags: Flags) -> bool {
        self.spec.flags.intersects(flags)
    }
}

#[derive(Default)]
pub struct Table {
    commands: Vec<Command>,
    /// The names that clients use, after `rename-command`.
    by_name: FxHashMap<Vec<u8>, usize>,
}

impl Table {
    pub fn new<H>(server: &[Family<H>], renames: &[(String, String)]) -> Result<Table, String> {
        let mut table = Table::default();
        for family in FAMILIES {
            family
                .rows
                .iter()
                .for_each(|row| table.add(Spec::new(family.group, row), Run::Data(row.5)));
        }
        let rows =
            server.iter().flat_map(|family| family.rows.iter().map(|row| (family.group, row)));
        for (index, (group, row)) in rows.enumerate() {
            table.add(Spec::new(group, row), Run::Server(FIRST_ROW + index));
        }
        for parent in 0..table.commands.len() {
            table.add_help(parent);
        }
        for (old, new) in renames {
            let id = table
                .by_name
                .remove(old.to_lowercase().as_bytes())
                .ok_or(format!("rename-command: there is no command '{old}'"))?;
            if !new.is_empty()
                && table.by_name.insert(new.to_ascii_lowercase().into(), id).is_some()
            {
                return Err(format!("rename-command: there is a command '{new}' already"));
            }
        }
        Ok(table)
    }

    /// A table lives as long as the process, so nodes that rename the same commands share one.
    pub fn lasting<H>(
        server: &[Family<H>],
        renames: &[(String, String)],
    ) -> Result<&'static Table, String> {
        type Tables = std::collections::BTreeMap<Vec<(String, String)>, &'static Table>;
        static TABLES: std::sync::Mutex<Tables> = std::sync::Mutex::new(Tables::new());
        let mut tables = TABLES.lock().expect("building a table does not panic");
        if !tables.contains_key(renames) {
            tables.insert(renames.into(), Box::leak(Box::new(Table::new(server, renames)?)));
        }
        Ok(tables[renames])
    }

    fn add(&mut self, spec: Spec, run: Run) {
        if let Some((parent, _)) = spec.name.split_once('|') {
            if !self.by_name.contains_key(parent.as_bytes()) {
                let row = Row(parent, -2, "", "", "Has subcommands.", ());
                self.add(Spec::new(spec.group, &row), Run::Server(PARENT));
            }
            let id = self.commands.len();
            self.commands[self.by_name[parent.as_bytes()]].subcommands.push(id);
        } else {
            self.by_name.insert(spec.name.into(), self.commands.len());
        }
        self.commands.push(Command { id: self.commands.len(), spec, run, subcommands: Vec::new() });
    }

    fn add_help(&mut self, parent: usize) {
        use slotwise_commands::Categories as C;
        let subcommands = || self.subcommands(&self.commands[parent]);
        if subcommands().next().is_some() && subcommands().all(|command| command.word() != "help") {
            let Spec { name, group, .. } = self.commands[parent].spec;
            let row = Row(
                format!("{name}|help").leak(),
                2,
                "loading stale",
                "",
                "Lists the subcommands.",
                (),
            );
            let shared = subcommands()
                .fold(C::KEYSPACE | C::STREAM | C::CONNECTION | C::SCRIPTING, |shared, command| {
                    shared & command.spec.categories
                });
            let spec = Spec::new(group, &row);
            self.add(Spec { categories: spec.categories | shared, ..spec }, Run::Server(HELP));
        }
    }

    pub fn all(&self) -> &[Command] {
        &self.commands
    }

    /// The commands that clients can use, without their subcommands, in the order of the table.
    pub fn top_level(&self) -> Vec<&Command> {
        let mut ids: Vec<_> = self.by_name.values().collect();
        ids.sort();
        ids.into_iter().map(|&id| &self.commands[id]).collect()
    }

    /// The commands of an ACL category, if there is one of that name.
    pub fn in_category(&self, name: &str) -> Option<impl Iterator<Item = &Command> + use<'_>> {
        let category = Categories::from_name(&name.to_uppercase())?;
        Some(self.commands.iter().filter(move |command| command.spec.categories.contains(category)))
    }

    pub fn subcommands<'a>(
        &'a self,
        command: &'a Command,
    ) -> impl ExactSizeIterator<Item = &'a Command> {
        command.subcommands.iter().map(|&id| &self.commands[id])
    }

    #[inline]
    pub fn by_name(&self, name: &[u8]) -> Option<&Command> {
        let mut buffer = [0; 32];
        let id = match buffer.get_mut(..name.len()) {
            Some(lower) => {
                lower
                    .iter_mut()
                    .zip(name)
                    .for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
                self.by_name.get(&*lower)
            }
            None => self.by_name.get(&name.to_ascii_lowercase()),
        };
        id.map(|&id| &self.commands[id])
    }

    /// Finds `get` or `config|get`, whatever it has been renamed to.
    pub fn by_full_name(&self, name: &[u8]) -> Option<&Command> {
        self.commands.iter().find(|command| command.spec.name.as_bytes().eq_ignore_ascii_case(name))
    }

    /// A client's command is recorded under the name that it used, and our own under the real one.
    pub fn by_recorded_name(&self, name: &[u8]) -> Option<&Command> {
        self.by_name(name).or_else(|| self.by_full_name(name))
    }

    /// The command or subcommand that these arguments call, whether or not they suit it.
    pub fn find(&self, args: Args) -> Outcome<&Command> {
        self.find_below(self.by_name(args[0]), args)
    }

    #[inline]
    pub fn find_below<'a>(&'a self, top: Option<&'a Command>, args: Args) -> Outcome<&'a Command> {
        let command = top.ok_or_else(|| unknown(args))?;
        let Some(word) = args.get(1).filter(|_| !command.subcommands.is_empty()) else {
            return Ok(command);
        };
        self.subcommands(command)
            .find(|subcommand| word.eq_ignore_ascii_case(subcommand.word().as_bytes()))
            .ok_or_else(|| {
                Stop::error(format!(
                    "ERR unknown subcommand '{}'. Try {} HELP.",
                    shortened(word, 128),
                    command.spec.name.to_uppercase()
                ))
            })
    }
}

fn shortened(argument: &[u8], length: usize) -> std::borrow::Cow<'_, str> {
    text(&argument[..argument.len().min(length)])
}

#[cold]
fn unknown(args: Args) -> Stop {
    let mut shown = String::new();
    for argument in &args[1..] {
        let Some(room @ 1..) = 128usize.checked_sub(shown.len()) else { break };
        shown += &format!("'{}' ", shortened(argument, room));
    }
    Stop::error(format!(
        "ERR unknown command '{}', with args beginning with: {shown}",
        shortened(args[0], 128)
    ))
}

/// A key, after the number of its database.
pub type DatabaseKey = (usize, Vec<u8>);

pub fn borrowed(args: &[Vec<u8>]) -> Vec<&[u8]> {
    args.iter().map(Vec::as_slice).collect()
}

/// The handlers of the server's commands, where [`Run::Server`] expects them.
pub fn handlers<H: Copy>(server: &[Family<H>], parent: H, help: H) -> Box<[H]> {
    let rows = server.iter().flat_map(|family| family.rows).map(|row| row.5);
    [parent, help].into_iter().chain(rows).collect()
}
