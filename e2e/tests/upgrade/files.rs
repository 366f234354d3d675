//! The release's snapshots, AOFs and `nodes.conf` open whole in the present node.

use slotwise_e2e::{Program, ServerBuilder, Value};

use crate::released::released;
use crate::*;

const ENDINGS: [fn(&mut Server); 2] = [|server| assert!(server.stop().success()), Server::kill];

fn upgrade(server: &mut Server, end: fn(&mut Server)) {
    let content = Content::of(server);
    end(server);
    server.program = Program::ours();
    server.restart();
    content.assert_on(server);
}

fn saving() -> ServerBuilder {
    Server::of(&released()).set("save", "3600 1")
}

fn logging() -> ServerBuilder {
    Server::of(&released()).set("appendonly", "yes")
}

#[test]
fn a_snapshot_opens_after_a_stop_and_after_a_crash() {
    for end in ENDINGS {
        let mut server = saving().start();
        fill(&server, "saved");
        server.client().ok(&["SAVE"]);
        upgrade(&mut server, end);
    }
}

#[test]
fn an_aof_opens_after_a_stop_and_after_a_crash_and_goes_on() {
    for end in ENDINGS {
        let mut server = logging().start();
        fill(&server, "base");
        server.client().text(&["BGREWRITEAOF"]);
        wait_until("the rewrite ends", || {
            ["aof_rewrite_scheduled", "aof_rewrite_in_progress"].map(|field| server.info(field))
                == ["0"; 2]
        });
        fill(&server, "increment");
        upgrade(&mut server, end);
        fill(&server, "later");
        upgrade(&mut server, end);
    }
}

#[test]
fn files_open_that_the_release_wrote_and_could_not_load() {
    for builder in [saving(), logging()] {
        let mut server = builder.start();
        let mut client = server.client();
        for line in [
            "XADD s 1-1 a 1",
            "XSETID s 1-1 ENTRIESADDED MAX",
            "XADD s 2-1 a 1",
            "XGROUP CREATE s g 1-1 ENTRIESREAD MAX",
            "XREADGROUP GROUP g c STREAMS s >",
            "XCLAIM s g c 0 2-1 RETRYCOUNT MAX",
            "XCLAIM s g c 0 2-1",
            "SAVE",
        ] {
            let line = line.replace("MAX", &i64::MAX.to_string());
            let reply = client.call(&line.split(' ').collect::<Vec<_>>());
            assert!(!matches!(reply, Value::Error(_)), "{line} gave {reply:?}");
        }
        upgrade(&mut server, Server::kill);
    }
}

#[test]
fn a_whole_cluster_starts_from_its_files_after_a_stop_and_after_a_crash() {
    for end in ENDINGS {
        let mut cluster = cluster().programs([released()]).start();
        fill_shards(&cluster);
        (0..3).for_each(|shard| assert_copied(&cluster[shard], &cluster[shard + 3]));
        let contents = [0, 1, 2].map(|shard| Content::of(&cluster[shard]));
        let outline = |cluster: &Cluster| {
            let lines = cluster.wait_until_settled().into_iter();
            lines.map(|line| (line.id, line.address, line.primary, line.slots)).collect::<Vec<_>>()
        };
        let before = outline(&cluster);
        // News of other members is saved a moment later, and a crash may lose it.
        cluster.iter().for_each(|server| server.client().ok(&["CLUSTER", "SAVECONFIG"]));

        // The replicas end first and start last, so that no role changes.
        cluster.iter_mut().rev().for_each(end);
        for server in cluster.iter_mut() {
            server.program = Program::ours();
            server.restart();
        }
        assert_eq!(outline(&cluster), before);
        cluster
            .iter()
            .zip(contents.iter().cycle())
            .for_each(|(server, content)| content.assert_on(server));
    }
}
