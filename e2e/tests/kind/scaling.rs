//! A cluster that grows and shrinks while a stock client uses it.

use std::io::Write;
use std::process::Stdio;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fs, thread};

use slotwise_e2e::NodeLine;
use slotwise_e2e::kind::{DEMO, Demo, Namespace};
use slotwise_slot::Slot;

const COUNTERS: usize = 200;
const PACE: Duration = Duration::from_millis(25);

/// Runs `change` while one redis-cli counts, and checks every reply that it got.
fn while_counting(namespace: &Namespace, change: impl FnOnce()) {
    let output = tempfile::NamedTempFile::new().unwrap();
    let file = output.reopen().unwrap();
    let mut client = namespace.command("exec --stdin client -- redis-cli -c -h demo");
    client.stdin(Stdio::piped()).stderr(file.try_clone().unwrap()).stdout(file);
    let mut client = client.spawn().unwrap();
    let mut input = client.stdin.take().unwrap();

    // redis-cli has one connection and does not retry, so it must not idle on a member that leaves.
    // Each round ends in the first slot, which never moves.
    let home =
        (0..).map(|n| format!("home:{n}")).find(|key| Slot::of(key.as_bytes()) == Slot::FIRST);
    let home = home.unwrap();
    let (running, stopped) = mpsc::channel::<()>();
    let writer = thread::spawn(move || {
        let mut expected = Vec::new();
        for round in 0.. {
            let (tag, count) = (format!("{{{}}}", round % COUNTERS), round / COUNTERS + 1);
            let commands = format!(
                "INCR {tag}count\nMSET {tag}a {count} {tag}b {count}\nMGET {tag}a {tag}b {tag}count\nINCR {home}\n"
            );
            let count = count.to_string();
            expected.extend(
                [&count, "OK", &count, &count, &count, &(round + 1).to_string()].map(String::from),
            );
            let is_broken = input.write_all(commands.as_bytes()).is_err();
            if is_broken || stopped.recv_timeout(PACE) != Err(RecvTimeoutError::Timeout) {
                break;
            }
        }
        expected
    });
    change();
    drop(running);
    let expected = writer.join().unwrap();
    let exit = client.wait().unwrap();

    let output = fs::read_to_string(&output).unwrap();
    let replies: Vec<_> =
        output.lines().filter(|line| !line.starts_with("-> Redirected")).collect();
    let wrong = replies.iter().zip(&expected).enumerate().find(|(_, (got, due))| got != due);
    assert_eq!((wrong, replies.len(), exit.success()), (None, expected.len(), true));
    assert!(expected.len() > 2 * 6 * COUNTERS, "too few rounds to read each counter back");
}

fn assert_size(demo: &Demo, shards: usize, replicas: usize) {
    demo.wait_for_size(shards, replicas);
    let members = shards * (1 + replicas);
    let lines = NodeLine::parse_all(
        demo.0.kubectl("exec client -- redis-cli -h demo CLUSTER NODES").trim(),
    );
    let counts: Vec<_> =
        lines.iter().map(|line| line.slots.len()).filter(|&count| count > 0).collect();
    let fair = Slot::COUNT / shards..=Slot::COUNT.div_ceil(shards);
    assert!(
        counts.len() == shards && counts.iter().all(|count| fair.contains(count)),
        "{counts:?}"
    );
    let known = lines.iter().filter(|line| !line.has("handshake")).count();
    assert_eq!((known, demo.0.names("pvc").len()), (members, members));

    let scale = demo.0.kubectl("get rediscluster/demo --subresource=scale --output jsonpath={.status.replicas}:{.status.selector}");
    let (count, selector) = scale.split_once(':').unwrap();
    let selected = demo.0.names(&format!("pods --selector {selector}")).len();
    assert_eq!((count.parse(), selected), (Ok(shards), shards));
}

#[test]
fn a_client_counts_exactly_while_shards_and_replicas_come_and_go() {
    let Some(namespace) = Namespace::create("scaling") else { return };
    let demo = Demo::create(&namespace, DEMO);
    demo.write(5000);
    while_counting(&namespace, || {
        namespace.kubectl("scale rediscluster/demo --replicas=6");
        assert_size(&demo, 6, 1);

        namespace.kubectl("scale rediscluster/demo --replicas=2");
        namespace.wait("jsonpath={.status.shards}=2 rediscluster/demo");
        // The next operator has only the record to tell it which members are leaving.
        namespace.kubectl("delete pods --all --namespace slotwise-system");
        assert_size(&demo, 2, 1);

        for replicas in [2, 1] {
            let patch = format!(r#"{{"spec":{{"replicasPerShard":{replicas}}}}}"#);
            namespace.kubectl(&format!("patch rediscluster/demo --type merge --patch {patch}"));
            assert_size(&demo, 2, replicas);
        }
    });
    demo.assert_has(5000);
    let events = namespace.kubectl("events --for rediscluster/demo");
    assert!(events.contains("SlotsMoved") && events.contains("VolumeDeleted"), "{events}");
}
