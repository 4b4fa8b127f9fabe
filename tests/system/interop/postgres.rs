//! A PostgreSQL server of a test's own, on loopback and over TLS.

use std::{
    fs,
    os::unix::{
        fs::{PermissionsExt, chown},
        process::CommandExt,
    },
    process::Command,
};

use rustix::process::{Signal, geteuid};
use scopegate_protocol::{cert::Purpose, pem};

use crate::support::{Authority, Process, Ran, Site, until};

const NOBODY: u32 = 65_534;

pub(super) struct Postgres {
    process: Process,
    site: Site,
}

/// It refuses to run as root.
fn program(site: &Site, name: &str) -> Command {
    let mut command = site.program(format!(
        "{}/{name}",
        Ran::of(site.program("pg_config").arg("--bindir")).ok().trim()
    ));
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

async fn launch(site: &Site) -> Process {
    let line = format!(
        "-D data -h 127.0.0.1 -p {} -k {1} -c ssl=on -c ssl_cert_file={1}server.pem -c ssl_key_file={1}server.pem",
        site.port,
        site.home("").display()
    );
    let mut process = Process::spawn(program(site, "postgres").args(line.split(' ')));
    until("PostgreSQL is ready", async || {
        process.is_running() && process.stderr().contains("ready to accept")
    })
    .await;
    process
}

impl Postgres {
    pub(super) async fn start() -> Self {
        let (site, authority) = (Site::empty(), Authority::unrelated());
        authority
            .sign(Purpose::Server(&["127.0.0.1".parse().unwrap()]).extensions(), |_| {})
            .save(&site.home("server.pem"));
        fs::set_permissions(site.home("server.pem"), fs::Permissions::from_mode(0o600)).unwrap();
        fs::write(site.home("ca.pem"), pem::encode_certificates(&authority.0.chain)).unwrap();
        fs::write(site.home("password"), "hunter2").unwrap();
        for name in ["", "server.pem"].into_iter().filter(|_| geteuid().is_root()) {
            chown(site.home(name), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        Ran::of(
            program(&site, "initdb").args(
                "-D data -U scopegate -A scram-sha-256 --pwfile password --no-sync".split(' '),
            ),
        )
        .ok();
        Self { process: launch(&site).await, site }
    }

    pub(super) fn port(&self) -> u16 {
        self.site.port
    }

    pub(super) fn url(&self, database: &str) -> String {
        format!(
            "postgres://scopegate:hunter2@127.0.0.1:{}/{database}?sslrootcert={}",
            self.port(),
            self.site.home("ca.pem").display()
        )
    }

    /// Ends it with no checkpoint, so that it has to recover.
    pub(super) async fn crash_and_restart(&mut self) {
        self.process.signal(Signal::QUIT);
        self.process.ended().await;
        self.process = launch(&self.site).await;
    }
}

impl Drop for Postgres {
    /// Killing it would leave its children and its shared memory behind.
    fn drop(&mut self) {
        let _ = program(&self.site, "pg_ctl").args("stop -D data -m immediate".split(' ')).output();
    }
}
