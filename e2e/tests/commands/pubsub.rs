//! Channels, patterns and keyspace events.

use slotwise_e2e::Server;

use crate::talk::Talk;

#[test]
fn a_message_reaches_channels_and_patterns_but_not_shard_channels() {
    let server = Server::ours().start();
    let (mut client, mut listener) = (server.client(), server.client());
    listener.gets("SUBSCRIBE news", "[subscribe news :1]");
    listener.gets("PSUBSCRIBE n*", "[psubscribe n* :2]");
    listener.gets("SSUBSCRIBE news", "[ssubscribe news :1]");
    client.gets("PUBLISH news one", ":2");
    client.gets("SPUBLISH news two", ":1");
    let heard = [listener.hear(), listener.hear(), listener.hear()];
    assert_eq!(heard, ["[message news one]", "[pmessage n* news one]", "[smessage news two]"]);
    client.gets("PUBSUB NUMSUB news other", "[news :1 other :0]");
    client.gets("PUBSUB SHARDCHANNELS", "[news]");

    listener.gets("SUNSUBSCRIBE", "[sunsubscribe news :0]");
    listener.gets("RESET", "+RESET");
    client.gets("PUBLISH news three", ":0");
}

#[test]
fn only_resp3_lets_a_subscriber_run_other_commands() {
    let server = Server::ours().start();
    let (mut old, mut new) = (server.client(), server.client());
    old.does("SUBSCRIBE other");
    old.gets("GET key", "-ERR Can't execute 'get'…");
    old.gets("PING hello", "[pong hello]");

    new.does("HELLO 3; SUBSCRIBE news; MULTI; PUBLISH news mine; GET key");
    new.gets("EXEC", "[:1 nil]");
    assert_eq!(new.hear(), ">[message news mine]");
}

#[test]
fn keyspace_events_are_those_of_the_chosen_classes() {
    let server = Server::ours().set("notify-keyspace-events", "KElx").start();
    let (mut client, mut listener) = (server.client(), server.client());
    listener.does("PSUBSCRIBE __key*");
    client.does("SET ignored 1; SELECT 2; RPUSH list a; SET brief 1 PX 1");
    for event in [
        "__keyspace@2__:list rpush",
        "__keyevent@2__:rpush list",
        "__keyspace@2__:brief expired",
        "__keyevent@2__:expired brief",
    ] {
        assert_eq!(listener.hear(), format!("[pmessage __key* {event}]"));
    }
}
