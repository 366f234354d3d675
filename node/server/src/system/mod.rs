//! The process and the machine around the node.

pub mod allocator;
pub mod clock;
pub mod limits;
pub mod listen;
pub mod log;
pub mod probes;
pub mod task;
pub mod usage;

/// Unguessable hexadecimal digits, for ids and passwords.
pub fn random_hex(digits: usize) -> String {
    let mut bytes = vec![0; digits.div_ceil(2)];
    getrandom::fill(&mut bytes).expect("the system gives random numbers");
    hex(&bytes)[..digits].into()
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A file in the node's folder that has no name, and so is gone when it is closed.
pub fn scratch_file() -> std::io::Result<std::fs::File> {
    let name = format!("temp-{}", random_hex(16));
    let file = std::fs::File::create_new(&name)?;
    std::fs::remove_file(name).map(|()| file)
}

/// Has the event loop watch a socket.
pub fn watch(
    socket: socket2::Socket,
) -> std::io::Result<tokio::io::unix::AsyncFd<socket2::Socket>> {
    socket.set_nonblocking(true)?;
    // SAFETY: a `Socket` owns its descriptor, which stays open and the same until it is dropped.
    Ok(unsafe { tokio::io::unix::AsyncFd::register(socket) }?)
}
