//! Writes replies in the protocol version that a client chose.

use std::fmt;

use crate::number::format_double;

/// A string of this length costs more to copy than to send from where it is.
const WORTH_LENDING: usize = 16 << 10;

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
    takes_loans: bool,
    loan: Option<Loan>,
}

/// A long string that belongs at a place among the bytes, and has not been copied there.
struct Loan {
    at: usize,
    content: Box<dyn AsRef<[u8]> + Send + Sync>,
}

impl Loan {
    fn bytes(&self) -> &[u8] {
        (*self.content).as_ref()
    }
}

impl fmt::Debug for Loan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes at {}", self.bytes().len(), self.at)
    }
}

/// The place of an aggregate's header, while its length is not yet known.
#[must_use]
pub struct Placeholder(usize);

impl Reply {
    pub fn new(protocol: Protocol) -> Reply {
        Reply { protocol, ..Reply::default() }
    }

    /// One that is read through [`parts`](Self::parts), so that a long string need not be copied.
    pub fn taking_loans() -> Reply {
        Reply { takes_loans: true, ..Reply::default() }
    }

    /// All of it, in order: the bytes before a lent string, that string, and those after it.
    #[inline]
    pub fn parts(&self) -> [&[u8]; 3] {
        match &self.loan {
            None => [&self.bytes, &[], &[]],
            Some(loan) => [&self.bytes[..loan.at], loan.bytes(), &self.bytes[loan.at..]],
        }
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.len() + self.loan.as_ref().map_or(0, |loan| loan.bytes().len())
    }

    /// Goes back to when [`bytes`](Self::bytes) had this length.
    pub fn truncate(&mut self, length: usize) {
        self.loan.take_if(|loan| loan.at > length);
        self.bytes.truncate(length);
    }

    /// Drops up to `count` bytes from the front, and returns how many. A lent string goes whole.
    pub fn discard(&mut self, count: usize) -> usize {
        let lent = match &self.loan {
            Some(loan) if count < loan.at + loan.bytes().len() => return 0,
            _ => self.loan.take().map_or(0, |loan| loan.bytes().len()),
        };
        self.bytes.drain(..count - lent);
        count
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

    /// As [`bulk`](Self::bulk), for a string whose clones share their bytes.
    #[inline]
    pub fn shared_bulk(&mut self, string: &(impl AsRef<[u8]> + Clone + Send + Sync + 'static)) {
        let bytes = string.as_ref();
        if bytes.len() < WORTH_LENDING || !self.takes_loans || self.loan.is_some() {
            return self.bulk(bytes);
        }
        header(&mut self.bytes, b'$', bytes.len() as i64);
        self.loan = Some(Loan { at: self.bytes.len(), content: Box::new(string.clone()) });
        self.raw(b"\r\n");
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
        if let Some(loan) = self.loan.as_mut().filter(|loan| loan.at > place.0) {
            loan.at += header_length;
        }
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

#[inline(always)]
pub(crate) fn header(out: &mut Vec<u8>, kind: u8, number: i64) {
    match number {
        0..10 => out.extend_from_slice(&[kind, b'0' + number as u8, b'\r', b'\n']),
        10..100 => {
            let number = number as u8;
            out.extend_from_slice(&[kind, b'0' + number / 10, b'0' + number % 10, b'\r', b'\n']);
        }
        _ => long_header(out, kind, number),
    }
}

#[inline(never)]
fn long_header(out: &mut Vec<u8>, kind: u8, number: i64) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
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
    fn a_lent_string_reads_as_a_copied_one() {
        let (long, mut replies) =
            (vec![7; WORTH_LENDING], [Reply::taking_loans(), Reply::default()]);
        for reply in &mut replies {
            reply.shared_bulk(&long);
            reply.truncate(0);
            let place = reply.placeholder();
            (0..2).for_each(|_| reply.shared_bulk(&long));
            reply.fill(place, Reply::array, 2);
        }
        let [lent, copied] = &mut replies;
        assert_eq!(lent.parts()[1], long);
        assert_eq!((lent.size(), &lent.parts().concat()), (copied.size(), &copied.bytes));
        assert_eq!([100, WORTH_LENDING + 100].map(|n| lent.discard(n)), [0, WORTH_LENDING + 100]);
        assert_eq!(lent.bytes(), &copied.bytes()[WORTH_LENDING + 100..]);
    }

    #[test]
    fn each_version_gets_its_own_types() {
        assert_eq!(written(Protocol::Resp2), "*2\r\n$1\r\na\r\n$3\r\n1.5\r\n$-1\r\n-ERR a  b\r\n");
        assert_eq!(written(Protocol::Resp3), "%1\r\n$1\r\na\r\n,1.5\r\n_\r\n-ERR a  b\r\n");
    }
}
