//! Parses commands as slices of the buffer that they arrived in.

use std::ops::Range;
use std::sync::Arc;

use crate::number::parse_int;
use crate::{reply, words};

/// The longest inline command, and the longest line that holds a length.
const MAX_LINE: usize = 64 * 1024;
const READ_SIZE: usize = 16 * 1024;
/// An argument of such a length gets a buffer of its size, which the keyspace can then keep. A
/// longer one gets room only as its bytes arrive.
const WORTH_KEEPING: Range<usize> = 32 << 10..8 << 20;
const ROOM_FOR_OPTIONS: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub arguments: usize,
    pub bulk_length: usize,
}

impl Limits {
    /// For a primary's stream and for our own files, which passed the limits once already.
    pub const NONE: Limits = Limits { arguments: i32::MAX as usize, bulk_length: usize::MAX / 4 };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArgumentCount,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("expected '$', got '{0}'")]
    ExpectedBulk(char),
    #[error("expected CRLF after a bulk string")]
    ExpectedEnding,
    #[error("too big inline request")]
    LongInline,
    #[error("too big mbulk count string")]
    LongArgumentCount,
    #[error("too big bulk count string")]
    LongBulkLength,
    #[error("unbalanced quotes in request")]
    Quotes,
}

/// A connection's input: bytes go in at the back, and whole commands come out at the front.
#[derive(Default)]
pub struct Requests {
    buffer: Arc<Vec<u8>>,
    /// The arguments of all parsed commands, then those of the incomplete one.
    spans: Vec<Range<usize>>,
    /// Where each parsed command ends, in `spans` and in `buffer`.
    ends: Vec<End>,
    /// How many of the parsed commands have been taken.
    taken: usize,
    /// The end of the last command taken.
    front: End,
    /// Where parsing goes on, so that a command that arrives slowly is still read once.
    parsed: usize,
    missing_arguments: usize,
    /// How far beyond `parsed` a long argument that is on its way will end, or zero.
    expected: usize,
}

#[derive(Clone, Copy, Default)]
struct End {
    span: usize,
    byte: usize,
}

/// One command. It has no arguments at all if it was an empty line or an empty array.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    buffer: &'a Arc<Vec<u8>>,
    spans: &'a [Range<usize>],
    raw: &'a [u8],
}

impl<'a> Request<'a> {
    #[inline]
    pub fn arguments(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        let buffer = &self.buffer[..];
        self.spans.iter().map(|span| &buffer[span.clone()])
    }

    #[inline]
    pub fn argument(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.buffer[span.clone()])
    }

    /// The buffer that the arguments lie in, if one may be long enough to be worth keeping there.
    #[inline]
    pub fn buffer_to_keep(self) -> Option<Arc<Vec<u8>>> {
        (self.raw.len() >= WORTH_KEEPING.start).then(|| Arc::clone(self.buffer))
    }

    /// The bytes that the command took on the wire. An inline command's are overwritten.
    #[inline]
    pub fn raw(self) -> &'a [u8] {
        self.raw
    }
}

impl Requests {
    /// The buffer to append to, with room for a read.
    pub fn buffer_mut(&mut self) -> &mut Vec<u8> {
        self.compact();
        let buffer = Arc::make_mut(&mut self.buffer);
        match (self.parsed + self.expected).saturating_sub(buffer.len()) {
            0 if buffer.capacity() - buffer.len() < READ_SIZE / 4 => buffer.reserve(READ_SIZE),
            0 => {}
            missing => buffer.reserve_exact(missing + ROOM_FOR_OPTIONS),
        }
        buffer
    }

    /// Bytes that have arrived and have not been taken.
    pub fn buffered(&self) -> usize {
        self.buffer.len() - self.front.byte
    }

    /// Whole commands that have been parsed and not taken.
    #[inline]
    pub fn ready(&self) -> usize {
        self.ends.len() - self.taken
    }

    /// The command `index` places from the front.
    #[inline]
    pub fn get(&self, index: usize) -> Request<'_> {
        let start = if index == 0 { self.front } else { self.ends[self.taken + index - 1] };
        let end = self.ends[self.taken + index];
        let (spans, raw) = (&self.spans[start.span..end.span], &self.buffer[start.byte..end.byte]);
        Request { buffer: &self.buffer, spans, raw }
    }

    /// Takes the command at the front.
    #[inline]
    pub fn advance(&mut self) {
        self.front = self.ends[self.taken];
        self.taken += 1;
    }

    /// Parses until `batch` commands are ready or the bytes run out. An error is reported only
    /// when every command before it has been taken.
    pub fn parse(&mut self, batch: usize, limits: Limits) -> Result<(), ProtocolError> {
        if self.ready() == 0 && self.missing_arguments == 0 {
            self.spans.clear();
            self.ends.clear();
            (self.taken, self.front.span) = (0, 0);
        }
        while self.ready() < batch {
            match self.parse_command(limits) {
                Ok(true) => self.ends.push(End { span: self.spans.len(), byte: self.parsed }),
                Err(error) if self.ready() == 0 => return Err(error),
                Ok(false) | Err(_) => break,
            }
        }
        Ok(())
    }

    #[inline]
    fn parse_command(&mut self, limits: Limits) -> Result<bool, ProtocolError> {
        if self.missing_arguments == 0 {
            let rest = &self.buffer[self.parsed..];
            match rest.first() {
                None => return Ok(false),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(),
            }
            let line =
                length_line(rest, ProtocolError::ArgumentCount, ProtocolError::LongArgumentCount)?;
            let Some((count, used)) = line else { return Ok(false) };
            if count > limits.arguments as i64 {
                return Err(ProtocolError::ArgumentCount);
            }
            self.missing_arguments = count.max(0) as usize;
            self.parsed += used;
        }
        while self.missing_arguments > 0 {
            let rest = &self.buffer[self.parsed..];
            match rest.first() {
                None => return Ok(false),
                Some(b'$') => {}
                Some(&other) => return Err(ProtocolError::ExpectedBulk(other.into())),
            }
            let line = length_line(rest, ProtocolError::BulkLength, ProtocolError::LongBulkLength)?;
            let Some((length, used)) = line else { return Ok(false) };
            if length as u64 > limits.bulk_length as u64 {
                return Err(ProtocolError::BulkLength);
            }
            let end = used + length as usize;
            match rest.get(end..end + 2) {
                None => {
                    self.expected = if WORTH_KEEPING.contains(&end) { end + 2 } else { 0 };
                    return Ok(false);
                }
                Some(b"\r\n") => self.expected = 0,
                Some(_) => return Err(ProtocolError::ExpectedEnding),
            }
            self.spans.push(self.parsed + used..self.parsed + end);
            self.parsed += end + 2;
            self.missing_arguments -= 1;
        }
        Ok(true)
    }

    #[cold]
    fn parse_inline(&mut self) -> Result<bool, ProtocolError> {
        let rest = &self.buffer[self.parsed..];
        let Some(length) = rest.iter().take(MAX_LINE).position(|&byte| byte == b'\n') else {
            return if rest.len() >= MAX_LINE { Err(ProtocolError::LongInline) } else { Ok(false) };
        };
        // Unquoted words are never longer than their line, so they can take its place.
        let mut at = self.parsed;
        for word in words::split(&rest[..length]).map_err(|_| ProtocolError::Quotes)? {
            Arc::make_mut(&mut self.buffer)[at..at + word.len()].copy_from_slice(&word);
            self.spans.push(at..at + word.len());
            at += word.len();
        }
        self.parsed += length + 1;
        Ok(true)
    }

    /// Gives back the room that a large command needed.
    pub fn shrink(&mut self) {
        self.compact();
        if self.buffer.len() < READ_SIZE {
            Arc::make_mut(&mut self.buffer).shrink_to(READ_SIZE);
            self.spans.shrink_to(1024);
        }
    }

    /// Drops what has been taken.
    fn compact(&mut self) {
        let End { span, byte } = std::mem::take(&mut self.front);
        if byte == 0 {
            return;
        }
        match Arc::get_mut(&mut self.buffer) {
            Some(buffer) => drop(buffer.drain(..byte)),
            None => self.buffer = self.buffer[byte..].to_vec().into(),
        }
        self.spans.drain(..span);
        self.ends.drain(..std::mem::take(&mut self.taken));
        self.parsed -= byte;
        for kept in &mut self.spans {
            *kept = kept.start - byte..kept.end - byte;
        }
        for end in &mut self.ends {
            *end = End { span: end.span - span, byte: end.byte - byte };
        }
    }
}

/// Reads a line such as `$12`, and returns its number and its length.
#[inline(always)]
fn length_line(
    line: &[u8],
    invalid: ProtocolError,
    too_long: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    match *line {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some(((ones - b'0').into(), 4))),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((((tens - b'0') * 10 + (ones - b'0')).into(), 5)))
        }
        _ => any_length_line(line, invalid, too_long),
    }
}

#[inline(never)]
fn any_length_line(
    line: &[u8],
    invalid: ProtocolError,
    too_long: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let Some(end) = line.iter().take(MAX_LINE).position(|&byte| byte == b'\r') else {
        return if line.len() >= MAX_LINE { Err(too_long) } else { Ok(None) };
    };
    match line.get(end + 1) {
        None => Ok(None),
        Some(b'\n') => Ok(Some((parse_int(&line[1..end]).ok_or(invalid)?, end + 2))),
        Some(_) => Err(invalid),
    }
}

/// Appends a command as a client sends it.
#[inline]
pub fn encode_command(out: &mut Vec<u8>, arguments: &[impl AsRef<[u8]>]) {
    reply::header(out, b'*', arguments.len() as i64);
    for argument in arguments {
        reply::bulk(out, argument.as_ref());
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    type Commands = Vec<Vec<Vec<u8>>>;

    /// Takes only one command for each piece, so that parsed ones wait while the buffer moves.
    fn parse_in_pieces(bytes: &[u8], piece: usize) -> (Commands, Option<ProtocolError>) {
        let (mut requests, mut commands) = (Requests::default(), Vec::new());
        let mut pieces = bytes.chunks(piece);
        loop {
            let piece = pieces.next();
            requests.buffer_mut().extend(piece.unwrap_or_default());
            if let Err(error) = requests.parse(4, Limits { arguments: 100, bulk_length: 1000 }) {
                return (commands, Some(error));
            }
            if requests.ready() > 0 {
                commands.push(requests.get(0).arguments().map(<[u8]>::to_vec).collect());
                requests.advance();
            } else if piece.is_none() {
                return (commands, None);
            }
        }
    }

    #[test]
    fn commands_before_an_error_are_served() {
        let (commands, error) = parse_in_pieces(b"set a \"b c\"\r\n*1\r\n$-5\r\n", 100);
        assert_eq!(commands, [[&b"set"[..], b"a", b"b c"]]);
        assert_eq!(error, Some(ProtocolError::BulkLength));
    }

    #[test]
    fn a_long_argument_fills_its_buffer_which_can_be_kept() {
        let (mut requests, mut input) = (Requests::default(), Vec::new());
        encode_command(&mut input, &[&b"SET"[..], b"key", &[7; 100_000]]);
        encode_command(&mut input, &["PING"]);
        let mut input = &input[..];
        while requests.ready() == 0 {
            let buffer = requests.buffer_mut();
            let room = (buffer.capacity() - buffer.len()).min(input.len()).min(9000);
            buffer.extend(input.split_off(..room).unwrap());
            requests.parse(1, Limits::NONE).unwrap();
        }
        let kept = requests.get(0).buffer_to_keep().unwrap();
        let content = kept.to_vec();
        assert!(kept.capacity() < 101_000);
        requests.advance();
        requests.buffer_mut().extend(input);
        requests.parse(1, Limits::NONE).unwrap();
        assert_eq!((requests.get(0).argument(0), &*kept), (Some(&b"PING"[..]), &content));
    }

    #[test]
    fn limits_are_enforced_before_the_bytes_arrive() {
        assert_eq!(parse_in_pieces(b"*101\r\n", 9).1, Some(ProtocolError::ArgumentCount));
        assert_eq!(parse_in_pieces(b"*1\r\n$1001\r\n", 9).1, Some(ProtocolError::BulkLength));
        assert_eq!(parse_in_pieces(&[b'a'; MAX_LINE], 999).1, Some(ProtocolError::LongInline));
    }

    proptest! {
        #[test]
        fn commands_survive_any_split(commands in vec(vec(vec(any::<u8>(), 0..120), 1..5), 0..12), piece in 1..900usize) {
            let mut bytes = Vec::new();
            commands.iter().for_each(|command| encode_command(&mut bytes, command));
            assert_eq!(parse_in_pieces(&bytes, piece), (commands, None));
        }

        #[test]
        fn noise_reads_the_same_however_it_is_split(noise in "[*$\r\n0-2a\" -]{0,40}", piece in 1..9usize) {
            assert_eq!(parse_in_pieces(noise.as_bytes(), piece), parse_in_pieces(noise.as_bytes(), 99));
        }
    }
}
