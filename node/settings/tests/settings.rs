//! Settings as users give them: in files, as flags and through CONFIG.

use std::{env, fs};

use slotwise_settings::{Directive, KeyspaceEvents, MaxmemoryPolicy, Settings};

fn load(text: &str) -> Result<Settings, String> {
    Settings::from_text("redis.conf", text.as_bytes()).map_err(|error| error.to_string())
}

fn flags(arguments: &[&str]) -> Result<Settings, String> {
    let loaded = Settings::from_arguments(arguments.iter().map(|&argument| argument.into()));
    loaded.map(|loaded| loaded.settings).map_err(|error| error.to_string())
}

fn set(pairs: &[(&str, &str)]) -> Result<Settings, String> {
    let pairs = pairs.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
    Settings::default().config_set(pairs, false).map_err(|error| error.to_string())
}

fn get(settings: &Settings, name: &str) -> String {
    settings.config_get(&[name]).remove(0).1
}

#[test]
fn a_file_from_windows_loads() {
    let text = "\u{feff}PORT 7000\r\n# it's a comment\r\n\tMaxMemory 1GB\r\nrequirepass \"a b\"\r\n\
                slave-read-only NO\r\nmaxmemory-policy allkeys-LFU";
    let settings = load(text).unwrap();
    assert_eq!((settings.port, settings.maxmemory), (7000, 1 << 30));
    assert_eq!((settings.requirepass.as_str(), settings.replica_read_only), ("a b", false));
    assert_eq!(settings.maxmemory_policy, MaxmemoryPolicy::AllkeysLfu);
}

#[test]
fn errors_name_the_line_and_the_cause() {
    for (text, cause) in [
        ("maxmemroy 1", "unknown directive 'maxmemroy'; did you mean 'maxmemory'?"),
        ("port 70000", "'port': argument must be between 0 and 65535 inclusive"),
        ("port 1 # one", "'port': wrong number of arguments (a comment needs a line of its own)"),
        ("dir \"/tmp", "unbalanced quotes"),
        ("include /no/such.conf", "'include': there is no file /no/such.conf"),
        (
            "rdma-port 1",
            "'rdma-port': not supported by this server: it opens plain TCP and Unix sockets only; remove the directive or set it to 0",
        ),
        ("tls-protocols TLSv1.1", "'tls-protocols': this server has only TLSv1.2, TLSv1.3"),
    ] {
        assert_eq!(load(&format!("\n{text}")).unwrap_err(), format!("redis.conf, line 2: {cause}"));
    }
    assert!(load("daemonize no\nrdma-port 0").is_ok());
}

#[test]
fn save_lines_add_up() {
    assert_eq!(get(&load("save 1 2\nsave 3 4 5 6").unwrap(), "save"), "1 2 3 4 5 6");
    assert_eq!(get(&load("save 1 2\nsave \"\"").unwrap(), "save"), "");
}

#[test]
fn flags_override_the_file_and_its_includes() {
    let folder = tempfile::tempdir().unwrap();
    let main = folder.path().join("redis.conf");
    fs::write(&main, format!("port 1\ninclude {}/*.inc", folder.path().display())).unwrap();
    fs::write(folder.path().join("a.inc"), "timeout 5\ndatabases 2").unwrap();
    fs::write(folder.path().join("b.inc"), "timeout 6").unwrap();
    let main = main.to_str().unwrap();
    let settings = flags(&[
        main,
        "--save",
        "--port",
        "2",
        "--bind",
        "a",
        "-b",
        "--hz 5",
        "--requirepass",
        "--x",
    ])
    .unwrap();
    assert_eq!((settings.port, settings.timeout, settings.databases), (2, 6, 2));
    assert_eq!(
        ["save", "bind", "hz", "requirepass"].map(|name| get(&settings, name)),
        ["", "a -b", "5", "--x"]
    );

    fs::write(main, format!("include {main}")).unwrap();
    assert!(flags(&[main]).unwrap_err().ends_with("the files include each other"));
}

#[test]
fn config_set_refuses_as_redis_does() {
    for (pairs, cause) in [
        (&[("maxmemory", "x")][..], "argument must be a memory value"),
        (&[("databases", "1")], "can't set immutable config"),
        (&[("dir", "/")], "can't set protected config"),
        (&[("timeout", "1"), ("timeout", "2")], "duplicate parameter"),
        (&[("save", "1")], "Invalid save parameters"),
        (&[("appendfsync", "x")], "argument(s) must be one of the following: everysec, always, no"),
    ] {
        let name = pairs[0].0;
        let expected =
            format!("CONFIG SET failed (possibly related to argument '{name}') - {cause}");
        assert_eq!(set(pairs).unwrap_err(), expected);
    }
}

#[test]
fn config_get_matches_names_and_aliases() {
    let settings =
        set(&[("hash-max-ziplist-entries", "7"), ("notify-keyspace-events", "EKA")]).unwrap();
    assert_eq!(
        settings.config_get(&["HASH-max-*-entries"]),
        [("hash-max-listpack-entries", "7".into()), ("hash-max-ziplist-entries", "7".into())]
    );
    assert_eq!(get(&settings, "notify-*"), "AKE");
    assert!(
        settings.notify_keyspace_events.contains(KeyspaceEvents::HASH | KeyspaceEvents::KEYSPACE)
    );
}

#[test]
fn a_rewrite_keeps_comments_and_reads_back() {
    let old = "# mine\nsave 1 1\nsave 2 2\nreplicaof a 1\nuser bob on \">a b\"\n";
    let mut settings = load(old).unwrap();
    settings.replicaof = None;
    settings.requirepass = "it's".into();
    let new = settings.rewrite(old);
    assert_eq!(
        new,
        "# mine\nsave 1 1 2 2\nuser bob on \">a b\"\n# Generated by CONFIG REWRITE\nrequirepass \"it's\"\n"
    );
    assert_eq!(load(&new).unwrap(), settings);
    assert_eq!(settings.rewrite(&new), new);
}

#[test]
fn every_default_reads_back() {
    let defaults = Settings::default();
    let lines: Vec<_> =
        Directive::all().flat_map(|directive| directive.to_lines(&defaults)).collect();
    assert_eq!(load(&lines.join("\n")).unwrap(), defaults);
}

#[test]
fn the_reference_page_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/directives.md");
    let page = slotwise_settings::reference();
    if env::var_os("SLOTWISE_REWRITE").is_some() {
        fs::write(path, &page).unwrap();
    }
    assert!(fs::read_to_string(path).unwrap() == page, "stale; run with SLOTWISE_REWRITE=1");
}

proptest::proptest! {
    #[test]
    fn any_accepted_value_survives_a_rewrite(index: usize, value in "[ -~é\n]{0,6}|[0-9]{1,4}( [0-9])?|yes|no") {
        let directive = Directive::all().nth(index % Directive::all().count()).unwrap();
        let mut settings = Settings::default();
        if directive.set(&mut settings, &value).is_ok() {
            let again = load(&settings.rewrite("")).unwrap();
            assert_eq!(directive.get(&again), directive.get(&settings));
        }
    }
}
