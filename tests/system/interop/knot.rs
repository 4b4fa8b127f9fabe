//! Knot, serving the signed zone `example.test` on loopback.

use std::{fs, path::PathBuf};

use crate::support::{NO_DNS, Process, Ran, Site, eventually};

/// The TSIG key of updates.
pub(super) const SECRET: &str = "c2NvcGVnYXRlIHRlc3RzIG9ubHksIG9uIGxvb3BiYWNr";

pub(super) struct Knot {
    pub(super) process: Process,
    site: Site,
}

impl Knot {
    /// The hosts `pay` and `cards` have the address 127.0.0.1.
    pub(super) async fn start() -> Self {
        let site = Site::empty();
        let (dir, port) = (site.home(""), site.port);
        let config = format!(
            "server:\n  rundir: {dir:?}\n  listen: 127.0.0.1@{port}\n  udp-workers: 1\n  tcp-workers: 1\n  background-workers: 1\n\
             database:\n  storage: {dir:?}\n\
             key:\n  - id: tests\n    algorithm: hmac-sha256\n    secret: {SECRET}\n\
             acl:\n  - id: update\n    key: tests\n    action: update\n\
             zone:\n  - domain: example.test\n    storage: {dir:?}\n    dnssec-signing: on\n    acl: update\n"
        );
        fs::write(site.home("knot.conf"), config).unwrap();
        fs::write(site.home("example.test.zone"), "$TTL 60\n@ SOA ns admin 1 60 60 60 60\n@ NS ns\nns A 127.0.0.1\npay A 127.0.0.1\ncards A 127.0.0.1\n").unwrap();
        let knot =
            Self { process: Process::spawn(site.program("knotd").args(["-c", "knot.conf"])), site };
        let keys = eventually("the zone is signed", async || {
            Some(knot.ask("example.test", "DNSKEY")).filter(|it| it.contains("257 3"))
        })
        .await;
        let anchors: String =
            keys.lines().map(|line| format!("example.test. 60 IN DNSKEY {line}\n")).collect();
        fs::write(knot.anchors(), anchors).unwrap();
        knot
    }

    pub(super) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.site.port)
    }

    pub(super) fn anchors(&self) -> PathBuf {
        self.site.home("anchors")
    }

    /// The flags with which a command asks this server, and trusts its key.
    pub(super) fn flags(&self) -> String {
        format!("--dns {} --dnssec-anchors {}", self.address(), self.anchors().display())
    }

    /// Has the control plane of `site` do the same, and lets it fetch from loopback.
    pub(super) fn serve(&self, site: &Site) {
        site.edit("scopegate.toml", NO_DNS, &format!("dns_servers = ['{}']\ndnssec_anchors = {:?}\nreachable_networks = ['127.0.0.1/32']", self.address(), self.anchors()));
    }

    pub(super) fn ask(&self, name: &str, kind: &str) -> String {
        Ran::of(self.site.program("kdig").args([
            "@127.0.0.1",
            "-p",
            &self.site.port.to_string(),
            "+short",
            "+timeout=1",
            "+retry=0",
            name,
            kind,
        ]))
        .stdout
    }

    /// Adds each record in what a command has printed.
    pub(super) fn publish(&self, printed: &str) {
        self.update(
            &printed
                .lines()
                .filter(|line| line.contains(" IN "))
                .map(|line| format!("add {line}\n"))
                .collect::<String>(),
        );
    }

    /// Runs lines of `knsupdate`.
    pub(super) fn update(&self, lines: &str) {
        fs::write(
            self.site.home("update"),
            format!("server 127.0.0.1 {}\nzone example.test.\n{lines}\nsend\n", self.site.port),
        )
        .unwrap();
        Ran::of(self.site.program("knsupdate").args([
            "-y",
            &format!("hmac-sha256:tests:{SECRET}"),
            "update",
        ]))
        .ok();
    }
}
