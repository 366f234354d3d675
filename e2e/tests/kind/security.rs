//! TLS, passwords and users, as a stock client meets them.

use slotwise_e2e::kind::{CLI, Demo, Namespace, PATIENCE, manifest};
use slotwise_e2e::{wait_for, wait_within};

fn set_password(namespace: &Namespace, secret: &str, password: &str) {
    namespace.apply(&format!(
        "{{apiVersion: v1, kind: Secret, metadata: {{name: {secret}}}, stringData: {{password: {password}}}}}"
    ));
}

/// Waits until every member gives this reply, or one that starts with it.
#[track_caller]
fn wait_for_reply(demo: &Demo, command: &str, reply: &str) {
    for member in 0..4 {
        let script =
            format!("unset REDISCLI_AUTH; {CLI} -h demo-{member}.demo-members {command} 2>&1");
        wait_for(&format!("{command} gives {reply}"), || {
            demo.try_script(&script).ok().filter(|got| got.starts_with(reply))
        });
    }
}

fn certificates(demo: &Demo) -> Vec<String> {
    let digest = |member| {
        demo.try_script(&format!("{CLI} -h demo-{member}.demo-members INFO | grep tls_digest"))
    };
    (0..4).map(|member| digest(member).unwrap()).collect()
}

#[test]
fn a_certificate_and_a_password_are_rotated_under_load_with_no_restart_and_no_failed_request() {
    let Some(namespace) = Namespace::create("rotation") else { return };
    set_password(&namespace, "demo-auth", "first-secret");
    let demo =
        Demo::create(&namespace, &manifest("demo", "{shards: 2, tls: {}, networkPolicy: {}}"));
    demo.write(1000);
    assert!(demo.try_script("timeout 10 redis-cli -h demo PING").is_err());
    assert_eq!(namespace.field("networkpolicy/demo", ".spec.ingress[0].ports[0].port"), "16379");
    let processes = || demo.fields(".status.containerStatuses[0].containerID");
    let (before, issued) = (processes(), certificates(&demo));

    // One client connects anew for each request, and the other keeps its connection.
    let load = format!(
        "cd /dev/shm; echo first-secret > password
         {CLI} -h demo -r -1 -i 0.05 PING > kept 2>&1 < /dev/null &
         (while [ ! -e stop ]; do
            REDISCLI_AUTH=$(cat password) {CLI} -c -h demo SET $(date +%N) 1; sleep 0.05
          done; touch stopped) > fresh 2>&1 < /dev/null &"
    );
    demo.try_script(&load).unwrap();
    namespace.kubectl("annotate secret/demo-tls slotwise.dev/renew-after-");
    wait_for("all have the new certificate", || {
        certificates(&demo).iter().all(|now| *now != issued[0]).then_some(())
    });

    set_password(&namespace, "demo-auth", "second-secret");
    wait_for_reply(&demo, "AUTH second-secret", "OK");
    wait_for_reply(&demo, "AUTH first-secret", "OK");
    demo.try_script("cd /dev/shm; echo second-secret > next; mv next password").unwrap();
    demo.edit("passwordOverlapSeconds: 0");
    wait_for_reply(&demo, "AUTH first-secret", "WRONGPASS");

    demo.edit("requirePassword: false");
    wait_for_reply(&demo, "PING", "PONG");
    demo.edit("requirePassword: true");
    wait_for_reply(&demo, "PING", "NOAUTH");

    // New links of replication and of the bus use what has been rotated.
    namespace.try_plugin(&format!("failover demo {}", demo.pods("replica")[0]), "").unwrap();
    let stop =
        "cd /dev/shm; touch stop; while [ ! -e stopped ]; do sleep 0.1; done; sort -u fresh kept";
    let replies = demo.try_script(stop).unwrap();
    let replies: Vec<_> =
        replies.lines().filter(|line| !line.starts_with("-> Redirected")).collect();
    assert_eq!(replies, ["OK", "PONG"]);
    namespace.wait("condition=Ready rediscluster/demo");
    assert_eq!(processes(), before);

    let report = namespace.try_plugin("report demo", "").unwrap();
    assert!(
        report.contains("Loaded new credentials") && report.contains("MemberStarted"),
        "{report}"
    );
    let everything = report + &namespace.kubectl("get redisclusters,pods,events --output yaml");
    assert!(!everything.contains("first-secret") && !everything.contains("second-secret"));

    demo.edit("tls: {secretName: demo-tls, requireClientCertificate: true}");
    namespace.wait("jsonpath={.status.acceptedSpec.tls.secretName}=demo-tls rediscluster/demo");
    namespace.wait("jsonpath={.status.phase}=Updating rediscluster/demo");
    namespace.wait("condition=Ready rediscluster/demo");
    let stranger = format!("REDISCLI_AUTH=second-secret {CLI} -h demo PING");
    assert_ne!(demo.try_script(&stranger).as_deref(), Ok("PONG\n"));
    assert_eq!(namespace.try_plugin("cli demo GET {0}key:1", "").unwrap(), "value-1\n");
}

#[test]
fn users_get_what_the_spec_gives_them_and_the_application_cannot_steer_the_cluster() {
    let Some(namespace) = Namespace::create("users") else { return };
    let demo = Demo::create(&namespace, &manifest("demo", "{shards: 2}"));
    for command in
        ["CONFIG SET timeout 1", "CLUSTER RESET", "CLUSTER FAILOVER", "ACL SETUSER eve", "SHUTDOWN"]
    {
        let reply = demo.try_script(&format!("{CLI} -h demo {command} 2>&1; true")).unwrap();
        assert!(reply.contains("NOPERM"), "{command}: {reply}");
    }
    let wait_for_message = |part: &str| {
        wait_within(PATIENCE, part, || {
            namespace.field("rediscluster/demo", ".status.message").contains(part).then_some(())
        })
    };
    let with_rules =
        |rules| demo.edit(&format!("users: [{{name: ann, secretName: ann, rules: '{rules}'}}]"));
    with_rules("+@read +ping");
    wait_for_message("the user ann: there is no Secret ann");
    set_password(&namespace, "ann", "hers");
    let as_ann = "--no-auth-warning --user ann --pass hers";
    wait_for_reply(&demo, &format!("{as_ann} PING"), "PONG");
    wait_for_reply(&demo, &format!("{as_ann} FLUSHALL"), "NOPERM");

    with_rules("+@raed");
    wait_for_message("the user ann has the wrong rule '+@raed'");
    wait_for_reply(&demo, &format!("{as_ann} PING"), "PONG");
    demo.edit("users: null");
    wait_for_reply(&demo, "AUTH ann hers", "WRONGPASS");

    demo.edit("tls: {}");
    wait_for_message("spec.tls: it can be turned on or off only while the cluster is hibernated");
}
