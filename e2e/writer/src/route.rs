//! A connection that follows one slot wherever it goes.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

const CONNECTING: Duration = Duration::from_millis(250);
const ANSWERING: Duration = Duration::from_secs(5);
const BACK_OFF: Duration = Duration::from_millis(20);

pub struct Route {
    service: SocketAddr,
    password: String,
    next: SocketAddr,
    stream: Option<BufReader<TcpStream>>,
}

impl Route {
    pub fn new(service: SocketAddr, password: String) -> Route {
        Route { service, password, next: service, stream: None }
    }

    /// Repeats the command until it is answered. Gives the reply's strings, with nil as an empty one.
    pub fn call(&mut self, command: &[String]) -> Vec<String> {
        loop {
            let error = match self.attempt(command) {
                Ok(reply) => return reply,
                Err(error) => error.to_string(),
            };
            self.stream = None;
            let moved = error.strip_prefix("MOVED ").and_then(|rest| rest.split_once(' '));
            self.next = moved.and_then(|(_, owner)| owner.parse().ok()).unwrap_or_else(|| {
                println!("{}: {error}", self.next);
                thread::sleep(BACK_OFF);
                self.service
            });
        }
    }

    fn attempt(&mut self, command: &[String]) -> io::Result<Vec<String>> {
        let stream = match &mut self.stream {
            Some(stream) => stream,
            None => {
                let stream = TcpStream::connect_timeout(&self.next, CONNECTING)?;
                stream.set_read_timeout(Some(ANSWERING))?;
                let stream = self.stream.insert(BufReader::new(stream));
                exchange(stream, &["AUTH".into(), self.password.clone()])?;
                stream
            }
        };
        exchange(stream, command)
    }
}

fn exchange(stream: &mut BufReader<TcpStream>, command: &[String]) -> io::Result<Vec<String>> {
    let words = command.iter().map(|word| format!("${}\r\n{word}\r\n", word.len()));
    let request = format!("*{}\r\n{}", command.len(), words.collect::<String>());
    stream.get_mut().write_all(request.as_bytes())?;

    let mut line = || {
        let mut line = String::new();
        stream.read_line(&mut line)?;
        let whole = line.strip_suffix("\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        io::Result::Ok(whole.to_owned())
    };
    match line()?.split_at_checked(1) {
        Some(("+", text)) => Ok(vec![text.into()]),
        Some(("*", count)) => (0..count.parse().map_err(io::Error::other)?)
            .map(|_: usize| if line()? == "$-1" { Ok(String::new()) } else { line() })
            .collect(),
        other => Err(io::Error::other(other.unwrap_or_default().1)),
    }
}
