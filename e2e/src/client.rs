//! A blocking client for one connection.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection};
use slotwise_resp::{Value, encode_command};

use crate::PATIENCE;

/// The `try_` methods return a broken connection as an error. The others fail the test.
#[derive(Debug)]
pub struct Client {
    stream: TcpStream,
    tls: Option<Box<ClientConnection>>,
    buffer: Vec<u8>,
    /// How much of the buffer has been returned.
    taken: usize,
}

/// The bytes of a command, for building pipelines.
pub fn command(arguments: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_command(&mut bytes, arguments);
    bytes
}

fn show(arguments: &[impl AsRef<[u8]>]) -> String {
    let words = arguments.iter().take(8).map(|word| String::from_utf8_lossy(word.as_ref()));
    words.map(|word| format!("{word:.60}")).collect::<Vec<_>>().join(" ")
}

/// Goes on while whole records come at once, because the caller parses anew after each read.
fn read_records(
    tls: &mut ClientConnection,
    socket: &mut TcpStream,
    room: &mut [u8],
) -> io::Result<usize> {
    let mut filled = rustls::Stream::new(tls, socket).read(room)?;
    socket.set_nonblocking(true)?;
    while filled < room.len()
        && let Ok(more @ 1..) = rustls::Stream::new(tls, socket).read(&mut room[filled..])
    {
        filled += more;
    }
    socket.set_nonblocking(false).map(|()| filled)
}

impl Client {
    pub fn try_connect(address: impl ToSocketAddrs) -> io::Result<Client> {
        Client::try_connect_with(address, None)
    }

    /// With TLS, the handshake comes with the first command.
    pub fn try_connect_with(
        address: impl ToSocketAddrs,
        tls: Option<&Arc<ClientConfig>>,
    ) -> io::Result<Client> {
        let stream = TcpStream::connect(address)?;
        let name = stream.peer_addr()?.ip().into();
        let tls = tls.map(|config| ClientConnection::new(config.clone(), name).map(Box::new));
        let tls = tls.transpose().map_err(io::Error::other)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Client { stream, tls, buffer: Vec::new(), taken: 0 })
    }

    /// What was agreed in the handshake.
    #[track_caller]
    pub fn tls(&self) -> &ClientConnection {
        self.tls.as_ref().expect("the client uses TLS")
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return self.stream.write_all(bytes) };
        let mut stream = rustls::Stream::new(&mut **tls, &mut self.stream);
        stream.write_all(bytes).and_then(|()| stream.flush())
    }

    /// For writing raw bytes, or changing the timeouts.
    pub fn stream(&mut self) -> &mut TcpStream {
        &mut self.stream
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        loop {
            let parsed = Value::parse(&self.buffer[self.taken..]).map_err(io::Error::other)?;
            if let Some((value, length)) = parsed {
                self.taken += length;
                return Ok(value);
            }
            self.buffer.drain(..std::mem::take(&mut self.taken));
            // Reading as much again keeps the repeated parsing of a long reply cheap.
            let filled = self.buffer.len();
            self.buffer.resize(filled + filled.clamp(4096, 4 << 20), 0);
            let room = &mut self.buffer[filled..];
            let read = match &mut self.tls {
                None => self.stream.read(room),
                Some(tls) => read_records(tls, &mut self.stream, room),
            };
            self.buffer.truncate(filled + read.as_ref().map_or(0, |&length| length));
            match read {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
    }

    pub fn try_call(&mut self, arguments: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        self.write(&command(arguments))?;
        self.try_read()
    }

    /// Sends a command without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, arguments: &[impl AsRef<[u8]>]) {
        self.send_bytes(&command(arguments));
    }

    #[track_caller]
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.write(bytes).expect("send to the server");
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("read a reply")
    }

    /// An error reply is a [`Value`] like any other.
    #[track_caller]
    pub fn call(&mut self, arguments: &[impl AsRef<[u8]>]) -> Value {
        match self.try_call(arguments) {
            Ok(reply) => reply,
            Err(error) => panic!("{} got no reply: {error}", show(arguments)),
        }
    }

    /// Sends the commands in batches, and returns all the replies.
    #[track_caller]
    pub fn pipeline(&mut self, commands: impl IntoIterator<Item = Vec<u8>>) -> Vec<Value> {
        let (mut commands, mut replies) = (commands.into_iter().peekable(), Vec::new());
        while commands.peek().is_some() {
            let batch: Vec<_> = commands.by_ref().take(500).collect();
            self.send_bytes(&batch.concat());
            for _ in batch {
                replies.push(self.read());
            }
        }
        replies
    }

    #[track_caller]
    pub fn ok(&mut self, arguments: &[impl AsRef<[u8]>]) {
        self.expect(arguments, |reply| (reply.as_str() == Some("OK")).then_some(()));
    }

    #[track_caller]
    pub fn int(&mut self, arguments: &[impl AsRef<[u8]>]) -> i64 {
        self.expect(arguments, Value::as_int)
    }

    #[track_caller]
    pub fn text(&mut self, arguments: &[impl AsRef<[u8]>]) -> String {
        self.expect(arguments, |reply| reply.as_str().map(str::to_owned))
    }

    /// The text of the error that a command must give.
    #[track_caller]
    pub fn error(&mut self, arguments: &[impl AsRef<[u8]>]) -> String {
        self.expect(arguments, |reply| match reply {
            Value::Error(text) => Some(text.clone()),
            _ => None,
        })
    }

    /// A field of INFO, or of CLUSTER INFO if its name says so.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> Option<String> {
        let of_cluster = field.contains("cluster_") && field != "cluster_enabled";
        let text = if of_cluster { self.text(&["CLUSTER", "INFO"]) } else { self.text(&["INFO"]) };
        text.lines().find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned()))
    }

    #[track_caller]
    fn expect<T>(&mut self, arguments: &[impl AsRef<[u8]>], pick: fn(&Value) -> Option<T>) -> T {
        let reply = self.call(arguments);
        match pick(&reply) {
            Some(picked) => picked,
            None => panic!("{} gave {reply:?}", show(arguments)),
        }
    }
}
