//! A server that looks at no request and answers each alike. What it costs is the kernel's share.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

use crate::process::{own_thread_cpu_seconds, pin_to_core};

const LISTENER: Token = Token(usize::MAX);

/// Serves on the first core while `load` runs against its port. Also returns the CPU time it took.
pub fn serving<T>(reply: &[u8], load: impl FnOnce(u16) -> T) -> (T, f64) {
    let listener = TcpListener::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0))).expect("listen");
    let (port, done) =
        (listener.local_addr().expect("it has a port").port(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let server = scope.spawn(|| {
            pin_to_core(0);
            serve(listener, reply, &done);
            own_thread_cpu_seconds()
        });
        let result = load(port);
        done.store(true, Relaxed);
        (result, server.join().expect("serve fixed replies"))
    })
}

fn serve(mut listener: TcpListener, reply: &[u8], done: &AtomicBool) {
    let (mut poll, mut events) = (Poll::new().expect("open a poll"), Events::with_capacity(1024));
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE).expect("watch a socket");
    let (mut clients, mut input) = (Vec::<TcpStream>::new(), vec![0; 16 << 10]);
    let replies = reply.repeat(input.len());
    while !done.load(Relaxed) {
        match poll.poll(&mut events, Some(Duration::from_millis(100))) {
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
