//! Files from real servers of many versions, with a real server as the judge of their content.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use proptest::prelude::*;
use slotwise_rdb::{Error, Options, Reader, Record, Version, Writer};

/// The folder that `variable` names. Without it the test is skipped, except in CI.
fn folder(variable: &str) -> Option<PathBuf> {
    let folder = env::var_os(variable).map(PathBuf::from);
    if folder.is_none() {
        assert!(env::var("CI").as_deref() != Ok("true"), "{variable} must be set in CI");
        if let Some(path) = env::var_os("SLOTWISE_SKIPPED") {
            let line = format!("{}: {variable} is not set\n", thread::current().name().unwrap());
            let mut list = fs::File::options().create(true).append(true).open(path).unwrap();
            list.write_all(line.as_bytes()).unwrap();
        }
    }
    folder
}

fn files() -> Option<Vec<(String, Vec<u8>)>> {
    let paths =
        fs::read_dir(folder("SLOTWISE_RDB_FILES")?).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = paths
        .filter(|path| path.extension().is_some_and(|extension| extension == "rdb"))
        .map(|path| (path.display().to_string(), fs::read(path).unwrap()))
        .collect();
    assert!(!files.is_empty(), "SLOTWISE_RDB_FILES holds no RDB files");
    Some(files)
}

/// Reads a snapshot and writes it again in our encodings.
fn transcribe(bytes: &[u8]) -> Result<Vec<u8>, Error> {
    let mut reader = Reader::new(bytes)?;
    reader.ignore_checksum();
    let mut writer =
        Writer::new(Vec::new(), Options { version: Version::V11, compress: true, checksum: true });
    while let Some(record) = reader.next_record()? {
        match record {
            Record::Aux { .. } => {}
            Record::SelectDb(index) => writer.select_db(index),
            Record::Function(code) => writer.function(code).unwrap(),
            Record::Key { key, info, value } => writer.key(key, info).value(&value).unwrap(),
        }
    }
    Ok(writer.finish().unwrap())
}

/// Describes each stream in full, but for its count of blocks, which is ours to choose.
const DESCRIBE_STREAMS: &str = "
    local keys, found = redis.call('keys', '*'), {}
    table.sort(keys)
    for _, key in ipairs(keys) do
        if redis.call('type', key).ok == 'stream' then
            local info = redis.call('xinfo', 'stream', key, 'full', 'count', 0)
            table.insert(found, {unpack(info, 7)})
        end
    end
    return found";

/// What Redis 8.0 holds after loading a snapshot.
fn content(peers: &Path, snapshot: &[u8]) -> String {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("dump.rdb"), snapshot).unwrap();
    let program = |name| {
        let mut command = Command::new(peers.join("redis-8.0").join(name));
        command.current_dir(&folder);
        command
    };
    let mut server = program("server")
        .args("--port 0 --unixsocket socket --enable-debug-command yes".split(' '))
        .args(["--sanitize-dump-payload", "yes"])
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let ask = |command: &[&str]| {
        let output = program("cli").args(["-s", "socket"]).args(command).output().unwrap();
        String::from_utf8_lossy(&output.stdout).into_owned()
    };
    let deadline = Instant::now() + Duration::from_secs(60);
    while ask(&["ping"]) != "PONG\n"
        && Instant::now() < deadline
        && server.try_wait().unwrap().is_none()
    {
        thread::sleep(Duration::from_millis(10));
    }
    let content = [
        &["ping"][..],
        &["debug", "digest"],
        &["function", "list", "withcode"],
        &["eval", DESCRIBE_STREAMS, "0"],
    ]
    .map(ask)
    .concat();
    server.kill().unwrap();
    server.wait().unwrap();
    assert!(content.starts_with("PONG"), "the server did not load the snapshot");
    content
}

#[test]
fn every_file_is_read_or_refused_by_name() {
    for (name, bytes) in files().unwrap_or_default() {
        let outcome = Reader::new(&bytes[..]).and_then(|mut reader| {
            while reader.next_record()?.is_some() {}
            Ok(())
        });
        match outcome {
            Ok(()) => assert!(!name.ends_with("_hfe.rdb"), "{name} was accepted"),
            Err(error) => {
                let is_named =
                    error.to_string().starts_with("hash field deadlines are not supported");
                assert!(is_named && name.ends_with("_hfe.rdb"), "{name}: {error}");
            }
        }
    }
}

#[test]
fn redis_finds_the_same_content_in_our_copy_of_each_file() {
    let (Some(files), Some(peers)) = (files(), folder("SLOTWISE_PEERS")) else { return };
    for (name, bytes) in files.iter().filter(|(name, _)| !name.ends_with("_hfe.rdb")) {
        let (ours, theirs) = (content(&peers, &transcribe(bytes).unwrap()), content(&peers, bytes));
        let difference = ours.lines().zip(theirs.lines()).find(|(ours, theirs)| ours != theirs);
        assert!(ours == theirs, "{name} differs: {difference:?}");
    }
}

#[test]
fn whatever_is_accepted_from_a_damaged_file_is_well_formed() {
    let Some(mut files) = files() else { return };
    files.retain(|(_, bytes)| bytes.len() < 10_000);
    proptest!(ProptestConfig::with_cases(5000), |(file: prop::sample::Index, damage: [(prop::sample::Index, u8); 2])| {
        let mut bytes = file.get(&files).1.clone();
        for (index, byte) in damage {
            *index.get_mut(&mut bytes) = byte;
        }
        if let Ok(copy) = transcribe(&bytes) {
            transcribe(&copy).unwrap();
        }
    });
}
