//! A bucket in moto, an S3-compatible server, of which each test program starts one.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;

use crate::kind::run;
use crate::{PATIENCE, Ports, needs_tool, wait_within};

static SERVER: OnceLock<Moto> = OnceLock::new();

const RUN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/clients/run");
const IMAGE: &str = "slotwise-s3:dev";

struct Moto {
    address: SocketAddr,
    _ports: Option<Ports>,
    /// It ends once its input closes, which happens however this process ends.
    _child: Child,
}

impl Moto {
    fn on_loopback() -> Moto {
        let ports = Ports::reserve(1);
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, ports.first()));
        let script =
            r#"exec 3<&0; { cat <&3; kill 0; } & exec "$0" s3 --host 127.0.0.1 --port "$1""#;
        let mut command = Command::new("sh");
        command.args(["-c", script, RUN, &address.port().to_string()]);
        command.env("AWS_EC2_METADATA_DISABLED", "true");
        Moto { _ports: Some(ports), ..Moto::start(command, address) }
    }

    /// Pods may have no way to this machine, so it shares the network of one of their hosts.
    fn on_host(host: &str) -> Moto {
        run(Command::new(RUN).args(["s3-image", IMAGE]), "").expect("build moto's image");
        let format = "--format={{.NetworkSettings.Networks.kind.IPAddress}}:5000";
        let address = run(Command::new("docker").args(["inspect", format, host]), "").unwrap();
        let mut command = Command::new("docker");
        command.args([
            "run",
            "--rm",
            "--interactive",
            &format!("--network=container:{host}"),
            IMAGE,
        ]);
        Moto::start(command, address.trim().parse().expect("the host has an address"))
    }

    fn start(mut command: Command, address: SocketAddr) -> Moto {
        let log = tempfile::NamedTempFile::new().expect("create a log");
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(log.reopen().expect("open the log"));
        let mut child = command.process_group(0).spawn().expect("start moto");
        // A first run also installs it.
        wait_within(5 * PATIENCE, "moto listens", || {
            let exit = child.try_wait().expect("poll moto");
            assert!(exit.is_none(), "moto exited: {:?}", std::fs::read_to_string(log.path()));
            TcpStream::connect(address).ok()
        });
        Moto { address, _ports: None, _child: child }
    }
}

pub struct Bucket {
    name: &'static str,
    address: SocketAddr,
}

impl Bucket {
    /// The server checks no signature, so any keys will do.
    pub const KEYS: [(&str, &str); 2] =
        [("AWS_ACCESS_KEY_ID", "made-up-key-id"), ("AWS_SECRET_ACCESS_KEY", "made-up-secret")];

    /// Gives `None`, and notes a skip, without Python.
    pub fn create(name: &'static str) -> Option<Bucket> {
        Bucket::create_in(name, Moto::on_loopback)
    }

    /// One that pods reach, at the address of this host of kind's.
    pub fn on_host(name: &'static str, host: &str) -> Option<Bucket> {
        Bucket::create_in(name, || Moto::on_host(host))
    }

    fn create_in(name: &'static str, start: impl FnOnce() -> Moto) -> Option<Bucket> {
        needs_tool("python3")?;
        let bucket = Bucket { name, address: SERVER.get_or_init(start).address };
        bucket.request("PUT", "", b"");
        Some(bucket)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self, path: &str) -> String {
        format!("s3://{}/{path}", self.name)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Vec<u8> {
        self.request("GET", &format!("/{path}"), b"")
    }

    #[track_caller]
    pub fn put(&self, path: &str, content: &[u8]) {
        self.request("PUT", &format!("/{path}"), content);
    }

    #[track_caller]
    pub fn delete(&self, path: &str) {
        self.request("DELETE", &format!("/{path}"), b"");
    }

    /// The paths that start with `prefix`, in order.
    #[track_caller]
    pub fn list(&self, prefix: &str) -> Vec<String> {
        let xml = self.request("GET", &format!("?list-type=2&prefix={prefix}"), b"");
        let xml = String::from_utf8_lossy(&xml);
        xml.split("<Key>").filter_map(|rest| Some(rest.split_once("</Key>")?.0.into())).collect()
    }

    #[track_caller]
    fn request(&self, method: &str, target: &str, body: &[u8]) -> Vec<u8> {
        let Bucket { name, address } = self;
        let head = format!(
            "{method} /{name}{target} HTTP/1.0\r\nHost: {address}\r\nContent-Length: {}\r\n\
             Content-Type: application/octet-stream\r\nAuthorization: AWS4-HMAC-SHA256 \
             Credential=test/20300101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0\r\n\r\n",
            body.len()
        );
        let (mut stream, mut reply) =
            (TcpStream::connect(address).expect("reach moto"), Vec::new());
        stream.set_read_timeout(Some(PATIENCE)).expect("set a timeout");
        stream.write_all(&[head.as_bytes(), body].concat()).expect("send to moto");
        stream.read_to_end(&mut reply).expect("read moto's reply");
        assert!(reply[9] == b'2', "{method} {target}: {}", String::from_utf8_lossy(&reply));
        let end = reply.windows(4).position(|bytes| bytes == b"\r\n\r\n").expect("it has a head");
        reply.split_off(end + 4)
    }
}
