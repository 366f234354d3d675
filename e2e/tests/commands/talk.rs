//! Commands and replies as single lines of text, so that a test reads as a conversation.

use std::io::ErrorKind;

use slotwise_e2e::{Client, Server, Value, wait_until};

pub trait Talk {
    /// Sends a command, quoted as for `redis-cli`, without waiting for its reply.
    fn tell(&mut self, command: &str);
    /// The next reply, as [`show`] writes it.
    fn hear(&mut self) -> String;
    /// Reads whatever is left, until the server ends the connection.
    fn is_cut_off(&mut self);

    #[track_caller]
    fn ask(&mut self, command: &str) -> String {
        self.tell(command);
        self.hear()
    }

    /// A reply that ends in `…` need only start that way.
    #[track_caller]
    fn gets(&mut self, command: &str, expected: &str) {
        let reply = self.ask(command);
        let start = expected.strip_suffix('…').filter(|start| reply.starts_with(start));
        assert!(start.is_some() || reply == expected, "{command} gave {reply}, not {expected}");
    }

    /// Commands split by `; `, none of which may fail.
    #[track_caller]
    fn does(&mut self, commands: &str) {
        for command in commands.split("; ") {
            let reply = self.ask(command);
            assert!(!reply.starts_with('-'), "{command} gave {reply}");
        }
    }
}

impl Talk for Client {
    #[track_caller]
    fn tell(&mut self, command: &str) {
        self.send(&slotwise_resp::words::split(command.as_bytes()).expect("balanced quotes"));
    }

    #[track_caller]
    fn hear(&mut self) -> String {
        show(&self.read())
    }

    #[track_caller]
    fn is_cut_off(&mut self) {
        let end = std::iter::repeat_with(|| self.try_read()).find_map(Result::err);
        let kind = end.map(|error| error.kind());
        assert!(
            matches!(kind, Some(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset)),
            "{kind:?}"
        );
    }
}

pub fn show(reply: &Value) -> String {
    let list = |items: &[Value]| items.iter().map(show).collect::<Vec<_>>().join(" ");
    match reply {
        Value::Bulk(bytes) => format!("{:.100}", bytes.escape_ascii().to_string()),
        Value::Simple(text) => format!("+{text}"),
        Value::Error(text) => format!("-{text}"),
        Value::Int(number) => format!(":{number}"),
        Value::Null => "nil".into(),
        Value::NullArray => "*nil".into(),
        Value::Array(items) => format!("[{}]", list(items)),
        Value::Set(items) => format!("~[{}]", list(items)),
        Value::Push(items) => format!(">[{}]", list(items)),
        Value::Map(pairs) => {
            let flat = pairs.iter().flat_map(|(name, value)| [name.clone(), value.clone()]);
            format!("{{{}}}", list(&flat.collect::<Vec<_>>()))
        }
        other => format!("{other:?}"),
    }
}

/// A server on which keys expire only when a command comes upon them.
pub fn without_active_expiry() -> Server {
    let server = Server::ours().set("enable-debug-command", "yes").start();
    server.client().does("DEBUG SET-ACTIVE-EXPIRE 0");
    server
}

/// Waits until the deadlines that `PX 1` has set are past by the server's clock.
pub fn let_a_millisecond_pass(client: &mut Client) {
    let mut now = || client.info("server_time_usec").and_then(|time| time.parse::<u64>().ok());
    let start = now().expect("INFO has the time");
    wait_until("the clock moves on", || now() > Some(start + 3000));
}

/// A new client that is blocked in a command.
#[track_caller]
pub fn blocked_in(server: &Server, command: &str) -> Client {
    let (before, mut client) = (server.info("blocked_clients"), server.client());
    client.tell(command);
    wait_until("the client blocks", || server.info("blocked_clients") != before);
    client
}
