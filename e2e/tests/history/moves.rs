//! What a slot takes with it when it moves, and what it must leave behind for good.

use slotwise_e2e::{Client, wait_for};

use crate::*;

fn start_move(source: &Server, target: &Server) {
    source.client().ok(&[
        "CLUSTER",
        "MIGRATESLOTS",
        "SLOTSRANGE",
        SLOT,
        SLOT,
        "NODE",
        &target.id(),
    ]);
}

fn move_succeeds(source: &Server) -> bool {
    wait_for("the move ends", || match source.newest_move("state").as_str()? {
        "success" => Some(true),
        "failed" | "cancelled" => Some(false),
        _ => None,
    })
}

fn move_atomically(source: &Server, target: &Server) {
    start_move(source, target);
    assert!(move_succeeds(source), "{:?}", source.newest_move("message").as_str());
}

fn move_key_by_key(source: &Server, target: &Server) {
    open_slot(source, target);
    let keys = source.client().call(&["CLUSTER", "GETKEYSINSLOT", SLOT, "100"]);
    keys.as_items().unwrap().iter().for_each(|key| migrate(source, target, key.as_str().unwrap()));
    close_slot(source, target);
}

fn assert_blocked_readers_are_redirected(move_slot: fn(&Server, &Server)) {
    let cluster = patient(2).start();
    cluster[0].client().ok(&["XGROUP", "CREATE", "{b}stream", "group", "$", "MKSTREAM"]);
    let lines = [
        "BLPOP {b}list 0",
        "XREAD BLOCK 0 STREAMS {b}stream $",
        "XREADGROUP GROUP group consumer BLOCK 0 STREAMS {b}stream >",
    ];
    let readers = lines.map(|line| {
        let mut reader = cluster[0].client();
        reader.send(&line.split(' ').collect::<Vec<_>>());
        (line, reader)
    });
    wait_until("they block", || number(&cluster[0], "blocked_clients") == 3);
    move_slot(&cluster[0], &cluster[1]);
    let redirections = ["MOVED", "ASK"]
        .map(|kind| Value::Error(format!("{kind} {SLOT} {}", cluster[1].address())));
    for (line, mut reader) in readers {
        let reply = reader.read();
        assert!(redirections.contains(&reply), "{line} gave {reply:?}");
    }
}

#[test]
fn a_blocked_group_is_redirected_when_its_slot_moves_atomically() {
    assert_blocked_readers_are_redirected(move_atomically);
}

#[test]
fn a_blocked_group_is_redirected_when_its_slot_moves_key_by_key() {
    assert_blocked_readers_are_redirected(move_key_by_key);
}

/// The first owner restarts from a snapshot that is older than the move, and gets the slot back.
fn assert_deleted_key_stays_deleted(away: fn(&Server, &Server), back: fn(&Server, &Server)) {
    let mut cluster = patient(2).start();
    cluster[0].client().ok(&["MSET", "{b}deleted", "old", "{b}changed", "old"]);
    cluster[0].client().ok(&["SAVE"]);
    away(&cluster[0], &cluster[1]);
    assert_eq!(cluster[1].client().int(&["DEL", "{b}deleted"]), 1);
    cluster[1].client().ok(&["SET", "{b}changed", "new"]);
    cluster.wait_until_settled();
    cluster[0].client().ok(&["CLUSTER", "SAVECONFIG"]);
    cluster[0].restart();
    cluster.wait_until_settled();

    back(&cluster[1], &cluster[0]);
    let mut router = cluster.router();
    assert_eq!(router.call(&["GET", "{b}deleted"]), Value::Null);
    assert_eq!(router.call(&["GET", "{b}changed"]).as_str(), Some("new"));
}

#[test]
fn a_deleted_key_does_not_return_with_a_slot_that_comes_back_key_by_key() {
    assert_deleted_key_stays_deleted(move_key_by_key, move_key_by_key);
    assert_deleted_key_stays_deleted(move_atomically, move_key_by_key);
}

#[test]
fn a_deleted_key_does_not_return_with_a_slot_that_comes_back_atomically() {
    assert_deleted_key_stays_deleted(move_key_by_key, |source, target| {
        start_move(source, target);
        // A target that still has keys of the slot may refuse.
        move_succeeds(source);
    });
}

/// Makes a change while a move of 500 keys stands half done. Returns the size of the slot's owner.
fn size_after_a_move_with(change: fn(&mut Client)) -> i64 {
    let renamed =
        patient(2).set("rename-command", "DEL ERASE").set("rename-command", "FLUSHALL WIPE");
    let mut cluster = renamed.set("cluster-slot-migration-rate-limit", 1).start();
    write(&cluster[0], "key", 500);
    start_move(&cluster[0], &cluster[1]);
    wait_until("some keys have arrived", || {
        cluster[1].newest_move("keys_moved").as_int() > Some(0)
    });
    change(&mut cluster[0].client());
    cluster[0].reconfigure("cluster-slot-migration-rate-limit", 0);
    size(&cluster[usize::from(move_succeeds(&cluster[0]))])
}

#[test]
fn a_renamed_command_reaches_the_target_of_a_move() {
    assert_eq!(size_after_a_move_with(|client| _ = client.int(&["ERASE", "{b}key1"])), 499);
}

#[test]
fn a_transaction_with_a_renamed_command_reaches_the_target_whole() {
    let size = size_after_a_move_with(|client| {
        client.ok(&["MULTI"]);
        client.text(&["ERASE", "{b}key1", "{b}key2"]);
        client.text(&["SET", "{b}new", "1"]);
        assert!(client.call(&["EXEC"]).as_items().is_some());
    });
    assert_eq!(size, 499);
}

#[test]
fn a_renamed_flush_is_not_undone_by_a_move() {
    assert_eq!(size_after_a_move_with(|client| client.ok(&["WIPE"])), 0);
}
