//! Any bytes give the same commands, or the same refusal, however they are cut into reads.

#![no_main]

use libfuzzer_sys::fuzz_target;
use slotwise_resp::{Limits, Requests, Value, encode_command};

type Command = Vec<Vec<u8>>;

/// The commands before the first error, and whether there was one.
fn parse(bytes: &[u8], read_size: usize, batch: usize) -> (Vec<Command>, bool) {
    let (mut requests, mut commands) = (Requests::default(), Vec::new());
    for read in bytes.chunks(read_size) {
        requests.buffer_mut().extend_from_slice(read);
        loop {
            if requests.parse(batch, Limits::NONE).is_err() {
                return (commands, true);
            }
            if requests.ready() == 0 {
                break;
            }
            commands.push(requests.get(0).arguments().map(<[u8]>::to_vec).collect());
            requests.advance();
        }
    }
    (commands, false)
}

fuzz_target!(|input: &[u8]| {
    let [read_size, bytes @ ..] = input else { return };
    let whole = parse(bytes, usize::MAX, 32);
    assert_eq!(parse(bytes, usize::from(*read_size) + 1, 1), whole);

    let mut encoded = Vec::new();
    whole.0.iter().for_each(|command| encode_command(&mut encoded, command));
    assert_eq!(parse(&encoded, usize::MAX, 32), (whole.0, false));

    if let Ok(Some((_, length))) = Value::parse(bytes) {
        assert!(matches!(Value::parse(&bytes[..length - 1]), Ok(None)));
    }
});
