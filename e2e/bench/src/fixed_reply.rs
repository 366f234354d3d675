//! A server that looks at no request and answers each alike. What it costs is the kernel's share.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use slotwise_e2e::{Stop, alongside};

use crate::contest::Contestant;
use crate::load::{Generator, Traffic};
use crate::process::{own_thread_cpu_seconds, pin_to_core};

const LISTENER: Token = Token(usize::MAX);

pub struct FixedReply(pub String);

impl Contestant for FixedReply {
    fn serve(&self, generator: &Generator, traffic: Traffic) -> (f64, f64) {
        let listener =
            TcpListener::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0))).expect("listen");
        let port = listener.local_addr().expect("it has a port").port();
        let serve = |stop: &Stop| {
            pin_to_core(0);
            answer(listener, self.0.as_bytes(), stop);
            own_thread_cpu_seconds()
        };
        alongside(serve, || generator.run(port, traffic))
    }
}

fn answer(mut listener: TcpListener, reply: &[u8], stop: &Stop) {
    let (mut poll, mut events) = (Poll::new().expect("open a poll"), Events::with_capacity(1024));
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE).expect("watch a socket");
    let (mut clients, mut input) = (Vec::<TcpStream>::new(), vec![0; 4 << 10]);
    let replies = reply.repeat(input.len());
    while !stop.is_due() {
        match poll.poll(&mut events, Some(Duration::from_millis(20))) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            outcome => outcome.expect("wait for requests"),
        }
        for event in &events {
            if let Some(client) = clients.get_mut(event.token().0) {
                // The load's pipelines fit one read, and have a star only where a request starts.
                let length = client.read(&mut input).unwrap_or(0);
                let requests: u16 = input[..length].iter().map(|&b| u16::from(b == b'*')).sum();
                let _ = client.write_all(&replies[..usize::from(requests) * reply.len()]);
                continue;
            }
            while let Ok((mut client, _)) = listener.accept() {
                client.set_nodelay(true).expect("set up a socket");
                let token = Token(clients.len());
                poll.registry().register(&mut client, token, Interest::READABLE).expect("watch it");
                clients.push(client);
            }
        }
    }
}
