//! SHA-256, in hexadecimal.

use ring::digest;

pub struct Checksum(digest::Context);

impl Checksum {
    pub fn new() -> Checksum {
        Checksum(digest::Context::new(&digest::SHA256))
    }

    pub fn of(bytes: &[u8]) -> String {
        let mut checksum = Checksum::new();
        checksum.add(bytes);
        checksum.finish()
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> String {
        self.0.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
    }
}
