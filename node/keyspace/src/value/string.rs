//! Strings, which also hold counters, bitmaps and HyperLogLogs.

use std::ops::{Deref, Range};
use std::sync::Arc;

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
            self.0.make_large(Large::String(LongString::Own(self.0.bytes().to_vec())));
        }
        let Some(Large::String(string)) = self.0.as_large_mut() else {
            unreachable!("the entry is a string")
        };
        let bytes = string.to_mut();
        if length > bytes.capacity() {
            bytes.reserve_exact(length - bytes.len() + length / 8);
        }
        bytes.resize(length, 0);
        bytes
    }
}

#[derive(Clone)]
pub enum LongString {
    Own(Vec<u8>),
    /// Still in the buffer that it arrived in.
    Within(Arc<Vec<u8>>, Range<usize>),
}

impl LongString {
    /// None unless the bytes lie in the buffer, and are so much of it that little is wasted.
    pub fn within(buffer: &Arc<Vec<u8>>, bytes: &[u8]) -> Option<LongString> {
        let start = bytes.as_ptr().addr().checked_sub(buffer.as_ptr().addr())?;
        let is_worth_it = bytes.len() > MAX_INLINE_STRING.max(buffer.capacity() / 16 * 15);
        (is_worth_it && start + bytes.len() <= buffer.len())
            .then(|| LongString::Within(Arc::clone(buffer), start..start + bytes.len()))
    }

    pub fn capacity(&self) -> usize {
        match self {
            LongString::Own(bytes) => bytes.capacity(),
            LongString::Within(buffer, _) => buffer.capacity(),
        }
    }

    fn to_mut(&mut self) -> &mut Vec<u8> {
        if let LongString::Within(..) = self {
            *self = LongString::Own(self.to_vec());
        }
        let LongString::Own(bytes) = self else { unreachable!("it has just been copied") };
        bytes
    }
}

impl Deref for LongString {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            LongString::Own(bytes) => bytes,
            LongString::Within(buffer, range) => &buffer[range.clone()],
        }
    }
}
