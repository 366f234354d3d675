//! A bucket in moto, an S3-compatible server, of which each test program starts one.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;

use crate::{PATIENCE, Ports, needs_tool, wait_within};

static SERVER: OnceLock<Moto> = OnceLock::new();

struct Moto {
    address: SocketAddr,
    _ports: Ports,
    /// It ends once its input closes, which happens however this process ends.
    _child: Child,
}

impl Moto {
    fn start(ip: IpAddr) -> Moto {
        let (ports, log) =
            (Ports::reserve(1), tempfile::NamedTempFile::new().expect("create a log"));
        let address = SocketAddr::new(ip, ports.first());
        let mut child = Command::new("sh")
            .args([
                "-c",
                r#"exec 3<&0; { cat <&3; kill 0; } & exec "$0" s3 --host "$1" --port "$2""#,
            ])
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/clients/run"))
            .args([ip.to_string(), address.port().to_string()])
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(log.reopen().expect("open the log"))
            .process_group(0)
            .spawn()
            .expect("start moto");
        // A first run also installs it.
        wait_within(5 * PATIENCE, "moto listens", || {
            let exit = child.try_wait().expect("poll moto");
            assert!(exit.is_none(), "moto exited: {:?}", std::fs::read_to_string(log.path()));
            TcpStream::connect(address).ok()
        });
        Moto { address, _ports: ports, _child: child }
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

    /// `ip` is an address of this machine. Gives `None`, and notes a skip, without Python.
    pub fn create(name: &'static str, ip: impl Into<IpAddr>) -> Option<Bucket> {
        needs_tool("python3")?;
        let bucket =
            Bucket { name, address: SERVER.get_or_init(|| Moto::start(ip.into())).address };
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
