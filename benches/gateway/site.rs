//! The deployment under test: its control plane, and the certificates that every proxy is given.

use std::{
    fs,
    path::PathBuf,
    process::{Command, Stdio},
};

use scopegate_client::{Identity, RotatingIdentity, files, tls};
use tempfile::TempDir;

use crate::machine::{self, Core, Process};

const ROUTE: &str = r#"
[[routes]]
name = "pay"
path = "/payments/**"
methods = ["GET"]
upstream = "default"
scopes = ["payments:confirm"]
zone = "zone:finance"
min_tier = 2
"#;

pub(crate) struct Site {
    _control_plane: Option<Process>,
    dir: TempDir,
    pub(crate) port: u16,
    pub(crate) backend: u16,
}

impl Site {
    pub(crate) async fn start(backend: u16) -> Self {
        let mut site = Self {
            _control_plane: None,
            dir: TempDir::new().unwrap(),
            port: machine::free_ports(),
            backend,
        };
        site.run(&format!("init --upstream http://127.0.0.1:{backend} --base-port {}", site.port));
        fs::write(
            site.path("policy.toml"),
            fs::read_to_string(site.path("policy.toml")).unwrap() + ROUTE,
        )
        .unwrap();
        site._control_plane = Some(
            Process::start(&mut site.command("serve control-plane"), Core::Load, site.port + 1)
                .await,
        );

        site.run("agent add payer --owner alice@example.com --scope ledger:read,payments:confirm --zone zone:finance --out default");
        site.run("cert issue payer --profile compatible --out compatible");
        site
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_scopegate"));
        command.env_clear().env("SCOPEGATE_DIR", ".").current_dir(self.dir.path());
        command.args(line.split(' ')).stdout(Stdio::null()).stderr(Stdio::null());
        command
    }

    /// A client with the certificate of this profile, that never resumes a session.
    pub(crate) fn client(&self, profile: &str) -> rustls::ClientConfig {
        let dir = self.path(profile);
        let identity = RotatingIdentity::new(
            Identity::load(&dir.join("cert.pem"), &dir.join("key.pem")).unwrap(),
        );
        let mut config =
            tls::client(&files::read_certificates(&dir.join("ca.pem")).unwrap(), Some(identity))
                .unwrap();
        config.resumption = rustls::client::Resumption::disabled();
        config
    }

    fn run(&self, line: &str) {
        assert!(self.command(line).stderr(Stdio::inherit()).status().unwrap().success(), "{line}");
    }
}
