//! A deployment's directory, the commands run on it, and the servers started from it.

use std::{
    fs::{self, File},
    net::{Ipv4Addr, TcpListener},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::atomic::{AtomicU32, Ordering},
};

use rustix::process::{Pid, Signal, kill_process};
use scopegate_client::{ControlPlane, Endpoint, files};
use scopegate_protocol::{Digest, Secret};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{Agent, eventually, until};

pub(crate) struct Site {
    home: TempDir,
    /// The gateway's port, and the base of the others.
    pub(crate) port: u16,
}

impl Site {
    /// A working directory and free ports, with no deployment yet.
    pub(crate) fn empty() -> Self {
        Self { home: TempDir::new().unwrap(), port: free_ports() }
    }

    pub(crate) fn init(upstream: &str) -> Self {
        let site = Self::empty();
        site.run(&format!("init --upstream {upstream} --base-port {}", site.port)).ok();
        site
    }

    /// Enrols a gateway in a directory of its own, as if on another machine.
    pub(crate) fn add_gateway(&self, name: &str, upstream: &str) -> Self {
        let invitation = self.json(&format!("gateway add {name}"));
        let (site, token) = (Self::empty(), invitation["token"].as_str().unwrap());
        site.run(&format!(
            "gateway join --token {token} --upstream {upstream} --base-port {}",
            site.port
        ))
        .ok();
        site
    }

    /// A path in the working directory.
    pub(crate) fn home(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    /// A path in the deployment.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.home(".scopegate").join(name)
    }

    pub(crate) fn append(&self, file: &str, text: &str) {
        fs::write(self.path(file), fs::read_to_string(self.path(file)).unwrap() + text).unwrap();
    }

    pub(crate) fn edit(&self, file: &str, from: &str, to: &str) {
        let text = fs::read_to_string(self.path(file)).unwrap();
        assert!(text.contains(from), "{file} lacks {from}");
        fs::write(self.path(file), text.replacen(from, to, 1)).unwrap();
    }

    /// Any program, in the working directory and out of reach of the caller's settings.
    pub(crate) fn program(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        for (name, _) in std::env::vars_os() {
            let upper = name.to_string_lossy().to_uppercase();
            if upper.starts_with("SCOPEGATE_") || upper.ends_with("_PROXY") {
                command.env_remove(name);
            }
        }
        command.current_dir(self.home.path()).stdin(Stdio::null());
        command
    }

    /// `scopegate` with the words of `line`.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = self.program(env!("CARGO_BIN_EXE_scopegate"));
        command.args(line.split_whitespace());
        command
    }

    pub(crate) fn run(&self, line: &str) -> Ran {
        Ran::of(&mut self.command(line))
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json")).ok()).unwrap()
    }

    /// Registers an agent in zone:finance, with any further `flags`.
    #[track_caller]
    pub(crate) fn agent(&self, name: &str, flags: &str) -> Agent {
        self.json(&format!(
            "agent add {name} --owner alice@example.com --zone zone:finance --out {name} {flags}"
        ));
        Agent::load(&self.home(name))
    }

    pub(crate) fn endpoint(&self) -> Endpoint {
        let ca = Digest::of(&files::read_certificates(&self.path("ca.pem")).unwrap()[0]);
        Endpoint { url: format!("https://127.0.0.1:{}", self.port + 1).parse().unwrap(), ca }
    }

    pub(crate) fn admin_secret(&self) -> Secret {
        Secret::new(&fs::read_to_string(self.path("admin.key")).unwrap())
    }

    pub(crate) async fn admin(&self) -> ControlPlane {
        self.endpoint().connect_with_secret(self.admin_secret()).await.unwrap()
    }

    /// Starts `serve`, and waits until it is ready.
    pub(crate) async fn serve(&self, args: &[&str]) -> Server {
        let server = self.start(args).await;
        until("the server is ready", async || server.operations("/readyz").await.0 == 200).await;
        server
    }

    /// Starts `serve`, and waits until it has finished starting, ready or not.
    pub(crate) async fn start(&self, args: &[&str]) -> Server {
        Server::start(self.command("serve").args(args).env("SCOPEGATE_WORKERS", "2")).await
    }
}

/// Runs of ports that no other test in this process uses, below those of outgoing connections.
fn free_ports() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        let run = (std::process::id() * 211 + NEXT.fetch_add(1, Ordering::Relaxed)) % 1500;
        let base = 20_000 + run as u16 * 8;
        if (base..base + 8).all(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()) {
            return base;
        }
    }
}

/// A finished command.
#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Ran {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command
            .output()
            .unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            status: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{self:#?}");
        self.stdout
    }

    #[track_caller]
    pub(crate) fn fails(self, status: i32, message: &str) -> Self {
        assert!(
            self.status == Some(status) && self.stderr.contains(message),
            "expected {status} and {message:?}: {self:#?}"
        );
        self
    }
}

/// A `serve` process. Dropping it kills it.
pub(crate) struct Server {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    operations_port: u16,
}

impl Server {
    pub(crate) async fn start(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let [out, err] = [&stdout, &stderr].map(|file| File::create(file).unwrap());
        let child = command.stdout(out).stderr(err).spawn().unwrap();
        let mut server = Self { child, stdout, stderr, operations_port: 0 };
        server.operations_port = eventually("the server says where its health is", async || {
            assert_eq!(server.child.try_wait().unwrap(), None, "the server ended");
            server
                .stderr()
                .split_once("metrics are at http://127.0.0.1:")?
                .1
                .split_once('\n')?
                .0
                .parse()
                .ok()
        })
        .await;
        until("the server has started", async || {
            assert_eq!(server.child.try_wait().unwrap(), None, "the server ended");
            server.operations("/readyz").await.1 != "starting\n"
        })
        .await;
        server
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) async fn terminate(mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        eventually("the server ends", async || self.child.try_wait().unwrap()).await
    }

    pub(crate) fn stderr(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap()
    }

    /// The decision log so far.
    pub(crate) fn log(&self) -> Vec<Value> {
        let text = fs::read_to_string(&self.stdout).unwrap();
        let whole_lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole_lines.map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Waits for a line with this event and code.
    pub(crate) async fn logged(&self, event: &str, code: &str) -> Value {
        let find = async || {
            self.log().into_iter().find(|line| line["event"] == event && line["code"] == code)
        };
        eventually(&format!("{event} is logged with {code}"), find).await
    }

    /// The status and body of a path on the health port.
    pub(crate) async fn operations(&self, path: &str) -> (u16, String) {
        let mut tcp =
            TcpStream::connect((Ipv4Addr::LOCALHOST, self.operations_port)).await.unwrap();
        tcp.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
        let mut response = String::new();
        tcp.read_to_string(&mut response).await.unwrap();
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    /// The value of one time series, named without its `scopegate_` prefix. An absent one is zero.
    pub(crate) async fn metric(&self, series: &str) -> f64 {
        let (text, prefix) = (self.operations("/metrics").await.1, format!("scopegate_{series} "));
        text.lines()
            .find_map(|line| line.strip_prefix(&prefix))
            .map_or(0.0, |value| value.parse().unwrap())
    }

    /// Waits for a time series to reach `value`.
    pub(crate) async fn counts(&self, series: &str, value: u32) {
        until(&format!("{series} is {value}"), async || {
            self.metric(series).await == f64::from(value)
        })
        .await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let stderr = self.stderr();
        if std::thread::panicking() {
            let log = fs::read_to_string(&self.stdout).unwrap_or_default();
            let tail: Vec<_> = log.lines().rev().take(3).collect();
            eprintln!(
                "--- server:\n{stderr}--- its last decisions, newest first:\n{}",
                tail.join("\n")
            );
        } else {
            assert!(!stderr.contains("panicked"), "{stderr}");
        }
    }
}
