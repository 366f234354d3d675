//! Load on a server, from the stock benchmark tool.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use slotwise_e2e::{Server, command};

pub const KEYS: usize = 1_000_000;

/// A program by its path, or by its name on the `PATH`.
pub fn find(program: &str) -> Option<PathBuf> {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let on_path = std::env::split_paths(&folders).map(|folder| folder.join(program));
    let found = [program.into()].into_iter().chain(on_path).find(|path: &PathBuf| path.is_file());
    std::path::absolute(found?).ok()
}

/// Writes the million 16-byte keys that the tool picks from.
pub fn fill(server: &Server, value_size: usize) {
    let value = "x".repeat(value_size);
    let sets = (0..KEYS).map(|number| command(&["SET", &format!("key:{number:012}"), &value]));
    let mut client = server.client();
    client.pipeline(sets);
    assert_eq!(client.int(&["DBSIZE"]), KEYS as i64);
}

pub struct Generator(PathBuf);

/// Stops when dropped.
pub struct Load(Child);

impl Generator {
    pub fn find(beside: Option<&Path>) -> Option<Generator> {
        let names = ["valkey-benchmark", "redis-benchmark"];
        let near =
            names.iter().chain(&["benchmark"]).filter_map(|n| Some(beside?.with_file_name(n)));
        near.filter(|path| path.is_file())
            .chain(names.into_iter().filter_map(find))
            .next()
            .map(Generator)
    }

    /// Fifty clients, each with 32 requests in flight.
    pub fn start(&self, server: &Server, test: &str, value_size: usize, requests: usize) -> Load {
        let port = server.port();
        let arguments = format!("-h 127.0.0.1 -p {port} -c 50 -P 32 -r {KEYS} -d {value_size}");
        let mut tool = Command::new(&self.0);
        tool.args(arguments.split(' ')).args(["-q", "-t", test, "-n", &requests.to_string()]);
        Load(tool.stdout(Stdio::null()).spawn().expect("start the benchmark tool"))
    }
}

impl Load {
    pub fn finish(mut self) {
        assert!(self.0.wait().is_ok_and(|status| status.success()), "the benchmark tool failed");
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
