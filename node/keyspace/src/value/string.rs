//! Strings, which also hold counters, bitmaps and HyperLogLogs.

use super::{Large, typed};

/// A longer string gets an allocation of its own, which snapshots share instead of copying.
pub const MAX_INLINE_STRING: usize = 8192;

typed!(Text, String);

impl AsRef<[u8]> for Text {
    fn as_ref(&self) -> &[u8] {
        self.bytes()
    }
}

impl Text {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self.0.as_large() {
            Some(Large::String(bytes)) => bytes,
            _ => self.0.bytes(),
        }
    }

    /// The bytes, padded with zeros to at least a length.
    pub fn padded(&mut self, length: usize) -> &mut [u8] {
        self.resize(length.max(self.bytes().len()))
    }

    #[inline]
    pub fn set(&mut self, bytes: &[u8]) {
        self.resize(bytes.len()).copy_from_slice(bytes);
    }

    #[inline]
    fn resize(&mut self, length: usize) -> &mut [u8] {
        if !self.0.is_large() {
            if length <= MAX_INLINE_STRING {
                let old = self.0.bytes().len();
                if length != old {
                    self.0.splice(old.min(length)..old, length.saturating_sub(old));
                }
                return self.0.bytes_mut();
            }
            self.0.make_large(Large::String(self.0.bytes().to_vec()));
        }
        let Some(Large::String(bytes)) = self.0.as_large_mut() else {
            unreachable!("the entry is a string")
        };
        if length > bytes.capacity() {
            bytes.reserve_exact(length - bytes.len() + length / 8);
        }
        bytes.resize(length, 0);
        bytes
    }
}
