//! Writes replies in the protocol version that a client chose.

use crate::number::format_double;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// A growing buffer of replies. An aggregate's header comes first, and its elements follow.
#[derive(Debug, Default)]
pub struct Reply {
    pub protocol: Protocol,
    bytes: Vec<u8>,
}

/// The place of an aggregate's header, while its length is not yet known.
#[must_use]
pub struct Placeholder(usize);

impl Reply {
    pub fn new(protocol: Protocol) -> Reply {
        Reply { protocol, bytes: Vec::new() }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// Appends bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// The text starts with its code, as in `ERR syntax error`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    #[inline]
    pub fn int(&mut self, value: i64) {
        header(&mut self.bytes, b':', value);
    }

    #[inline]
    pub fn count(&mut self, value: usize) {
        self.int(value as i64);
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        bulk(&mut self.bytes, bytes.as_ref());
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks<T: AsRef<[u8]>>(
        &mut self,
        items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    ) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.int(value.into()),
            Protocol::Resp3 => self.line(b'#', if value { b"t" } else { b"f" }),
        }
    }

    pub fn double(&mut self, value: f64) {
        self.line_or_bulk(b',', format_double(value).as_bytes());
    }

    /// A double that the caller has formatted.
    pub fn double_text(&mut self, text: &str) {
        self.line_or_bulk(b',', text.as_bytes());
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        self.line_or_bulk(b'(', digits);
    }

    /// Text for people to read.
    pub fn text(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim(*b"txt", text.as_ref());
    }

    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        header(&mut self.bytes, b'=', text.len() as i64 + 4);
        for part in [&format[..], b":", text, b"\r\n"] {
            self.raw(part);
        }
    }

    #[inline]
    pub fn array(&mut self, length: usize) {
        header(&mut self.bytes, b'*', length as i64);
    }

    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => header(&mut self.bytes, b'%', pairs as i64),
        }
    }

    pub fn set(&mut self, length: usize) {
        let kind = if self.is_resp3() { b'~' } else { b'*' };
        header(&mut self.bytes, kind, length as i64);
    }

    pub fn push(&mut self, length: usize) {
        let kind = if self.is_resp3() { b'>' } else { b'*' };
        header(&mut self.bytes, kind, length as i64);
    }

    /// Writes a map's key, so that its value can be chained: `reply.field("port").int(6379)`.
    pub fn field(&mut self, name: &str) -> &mut Reply {
        self.bulk(name);
        self
    }

    pub fn placeholder(&self) -> Placeholder {
        Placeholder(self.bytes.len())
    }

    /// Puts a header in its place: `reply.fill(place, Reply::array, 3)`.
    pub fn fill(&mut self, place: Placeholder, header: fn(&mut Reply, usize), length: usize) {
        let end = self.bytes.len();
        header(self, length);
        let header_length = self.bytes.len() - end;
        self.bytes[place.0..].rotate_right(header_length);
    }

    /// The answer to a HELP subcommand.
    pub fn help(&mut self, command: &str, lines: &[&str]) {
        self.array(lines.len() + 3);
        self.simple(format!("{command} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
        for line in lines.iter().chain(&["HELP", "    Print this help."]) {
            self.simple(line);
        }
    }

    fn line_or_bulk(&mut self, kind: u8, text: &[u8]) {
        if self.is_resp3() { self.line(kind, text) } else { self.bulk(text) }
    }

    /// Line breaks become spaces, so that no text can forge a second reply.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|&b| if matches!(b, b'\r' | b'\n') { b' ' } else { b }));
        self.raw(b"\r\n");
    }
}

#[inline]
pub(crate) fn header(out: &mut Vec<u8>, kind: u8, number: i64) {
    match number {
        0..10 => out.extend_from_slice(&[kind, b'0' + number as u8, b'\r', b'\n']),
        10..100 => {
            let number = number as u8;
            out.extend_from_slice(&[kind, b'0' + number / 10, b'0' + number % 10, b'\r', b'\n']);
        }
        _ => {
            out.push(kind);
            out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
            out.extend_from_slice(b"\r\n");
        }
    }
}

#[inline]
pub(crate) fn bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + 16);
    header(out, b'$', bytes.len() as i64);
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(protocol: Protocol) -> String {
        let mut reply = Reply::new(protocol);
        let place = reply.placeholder();
        reply.field("a").double(1.5);
        reply.fill(place, Reply::map, 1);
        reply.null();
        reply.error("ERR a\r\nb");
        String::from_utf8(reply.bytes).unwrap()
    }

    #[test]
    fn each_version_gets_its_own_types() {
        assert_eq!(written(Protocol::Resp2), "*2\r\n$1\r\na\r\n$3\r\n1.5\r\n$-1\r\n-ERR a  b\r\n");
        assert_eq!(written(Protocol::Resp3), "%1\r\n$1\r\na\r\n,1.5\r\n_\r\n-ERR a  b\r\n");
    }
}
