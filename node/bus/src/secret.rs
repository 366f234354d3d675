//! How the two ends of a link prove that they know the cluster's secret, and then sign all they say.
//!
//! ```text
//! dialler                              answerer
//!    ── GREETING, nonce ───────────────────►
//!    ◄────────────────────────────── nonce ─
//!    ── proof ─────────────────────────────►
//!    ◄────────────────────────────── proof ─
//!    ◄──────── length, bytes, tag ─────────►
//! ```
//!
//! Each proof, and each direction's key, is the HMAC-SHA256 under the secret of its own label and
//! both nonces. The dialler proves first, so a stranger who connects gets nothing to test guesses on.

use std::io;

use ring::hmac::{self, HMAC_SHA256, Key};
use ring::rand::{SecureRandom, SystemRandom};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// No message of the stock bus starts like this.
pub(crate) const GREETING: [u8; 8] = *b"SWproof1";
/// The most bytes under one tag, and so the most that is held before it can be checked.
pub(crate) const RECORD: usize = 64 << 10;

const NONCE: usize = 32;
const TAG: usize = 32;
/// A record's number is signed with it, and not sent.
const NUMBER: usize = size_of::<u64>();

const DIALLER_PROOF: &[u8] = b"slotwise bus: dialler's proof";
const ANSWERER_PROOF: &[u8] = b"slotwise bus: answerer's proof";
const DIALLER_KEY: &[u8] = b"slotwise bus: dialler's key";
const ANSWERER_KEY: &[u8] = b"slotwise bus: answerer's key";

pub(crate) struct Keys {
    pub sending: Direction,
    pub receiving: Direction,
}

pub(crate) async fn dial(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    secret: &str,
) -> io::Result<Keys> {
    let ours = nonce()?;
    send(stream, &[&GREETING[..], &ours].concat()).await?;
    let theirs = receive(stream, "it takes no proof of cluster-secret").await?;
    let exchange = Exchange::new(secret, [ours, theirs]);
    send(stream, exchange.sign(DIALLER_PROOF).as_ref()).await?;
    exchange.check(ANSWERER_PROOF, receive(stream, "it refused our cluster-secret").await?)?;
    Ok(Keys { sending: exchange.key(DIALLER_KEY), receiving: exchange.key(ANSWERER_KEY) })
}

/// Goes on from just after the greeting.
pub(crate) async fn answer(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    secret: &str,
) -> io::Result<Keys> {
    const GAVE_UP: &str = "it did not prove cluster-secret";
    let (theirs, ours) = (receive(stream, GAVE_UP).await?, nonce()?);
    send(stream, &ours).await?;
    let exchange = Exchange::new(secret, [theirs, ours]);
    exchange.check(DIALLER_PROOF, receive(stream, GAVE_UP).await?)?;
    send(stream, exchange.sign(ANSWERER_PROOF).as_ref()).await?;
    Ok(Keys { sending: exchange.key(ANSWERER_KEY), receiving: exchange.key(DIALLER_KEY) })
}

fn nonce() -> io::Result<[u8; NONCE]> {
    let mut nonce = [0; NONCE];
    let filled = SystemRandom::new().fill(&mut nonce);
    filled.map(|()| nonce).map_err(|_| io::Error::other("the system gives no random numbers"))
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

async fn receive<const N: usize>(
    stream: &mut (impl AsyncRead + Unpin),
    or_else: &str,
) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    let read = stream.read_exact(&mut bytes).await;
    read.map(|_| bytes).map_err(|error| io::Error::other(format!("{or_else} ({error})")))
}

struct Exchange {
    secret: Key,
    /// The dialler's, and then the answerer's.
    nonces: [[u8; NONCE]; 2],
}

impl Exchange {
    fn new(secret: &str, nonces: [[u8; NONCE]; 2]) -> Exchange {
        Exchange { secret: Key::new(HMAC_SHA256, secret.as_bytes()), nonces }
    }

    fn text(&self, label: &[u8]) -> Vec<u8> {
        [label, self.nonces.as_flattened()].concat()
    }

    fn sign(&self, label: &[u8]) -> hmac::Tag {
        hmac::sign(&self.secret, &self.text(label))
    }

    fn check(&self, label: &[u8], proof: [u8; TAG]) -> io::Result<()> {
        hmac::verify(&self.secret, &self.text(label), &proof)
            .map_err(|_| io::Error::other("its proof of cluster-secret is wrong"))
    }

    fn key(&self, label: &[u8]) -> Direction {
        Direction { key: Key::new(HMAC_SHA256, self.sign(label).as_ref()), records: 0 }
    }
}

/// One direction of a link. A record's tag holds for no other link, direction or place in the order.
pub(crate) struct Direction {
    key: Key,
    records: u64,
}

impl Direction {
    /// Writes up to [`RECORD`] bytes.
    pub async fn write(
        &mut self,
        stream: &mut (impl AsyncWrite + Unpin),
        bytes: &[u8],
    ) -> io::Result<()> {
        let mut record = self.begin(bytes.len());
        record.extend_from_slice(bytes);
        let tag = hmac::sign(&self.key, &record);
        record.extend_from_slice(tag.as_ref());
        stream.write_all(&record[NUMBER..]).await
    }

    /// Adds the next record's bytes to `out`, once they have been checked.
    pub async fn read(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let forged = || io::Error::other("a record was not signed with this link's key");
        let length = stream.read_u32().await? as usize;
        if length > RECORD {
            return Err(forged());
        }
        let mut record = self.begin(length);
        let start = record.len();
        record.resize(start + length + TAG, 0);
        stream.read_exact(&mut record[start..]).await?;
        let (signed, tag) = record.split_at(start + length);
        hmac::verify(&self.key, signed, tag).map_err(|_| forged())?;
        out.extend_from_slice(&signed[start..]);
        Ok(())
    }

    fn begin(&mut self, length: usize) -> Vec<u8> {
        self.records += 1;
        let mut record = Vec::with_capacity(NUMBER + size_of::<u32>() + length + TAG);
        record.extend(self.records.to_be_bytes());
        record.extend((length as u32).to_be_bytes());
        record
    }
}
