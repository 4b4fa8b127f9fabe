//! How many agents one monitor checks in a second, against a signed zone in Knot and a TLS server.

use std::{
    cell::RefCell,
    collections::HashMap,
    fs,
    net::{SocketAddr, TcpListener},
    path::Path,
    process::{Command, Stdio},
    sync::Arc,
    time::Duration,
};

use prometheus::Registry;
use rustls::{
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use scopegate_client::{ControlPlane, tls};
use scopegate_control_plane::Monitor;
use scopegate_protocol::{
    ans::dns::Record,
    cert::{Csr, Purpose},
    key::PrivateKey,
    pem,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::sleep,
};
use tokio_rustls::TlsAcceptor;

use crate::{ans, repeat};

const AGENTS: u64 = 1000;
const MEASURED: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
struct ByName(HashMap<String, Arc<CertifiedKey>>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.get(hello.server_name()?).cloned()
    }
}

pub(crate) async fn measure(ra: &ControlPlane, dir: &Path, log: SocketAddr) {
    if Command::new("knotd").arg("--version").output().is_err() {
        return println!("Knot is not installed, so the monitor is left out");
    }
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (zone, certificates) = register(ra, listener.local_addr().unwrap().port()).await;
    let web = tokio::spawn(serve(listener, certificates));

    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    fs::write(dir.join("corp.test.zone"), zone).unwrap();
    fs::write(dir.join("knot.conf"), format!("server:\n  rundir: {dir:?}\n  listen: 127.0.0.1@{port}\ndatabase:\n  storage: {dir:?}\nzone:\n  - domain: corp.test\n    storage: {dir:?}\n    dnssec-signing: on\n")).unwrap();
    let mut knot = tokio::process::Command::new("knotd")
        .arg("-c")
        .arg(dir.join("knot.conf"))
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    sleep(Duration::from_secs(5)).await;
    let keys = Command::new("kdig")
        .args(["@127.0.0.1", "-p", &port.to_string(), "+noall", "+answer", "corp.test", "DNSKEY"])
        .output();
    fs::write(dir.join("anchors"), keys.unwrap().stdout).unwrap();

    let (own, key, metrics) =
        (dir.join("further-monitor"), PrivateKey::generate_p256().unwrap(), Registry::new());
    fs::create_dir(&own).unwrap();
    fs::write(own.join(Monitor::KEY), key.to_pem()).unwrap();
    // Every agent is always due, so the rate is the most that it can do.
    let config = format!(
        "log = 'https://{log}'\ndns_servers = ['127.0.0.1:{port}']\ndnssec_anchors = 'anchors'\nreachable_networks = ['127.0.0.1/32']\nchecks.interval = '100ms'"
    );
    let monitor = Monitor::start(
        &own,
        &toml::from_str(&config).unwrap(),
        &dir.join("ca.pem"),
        &dir.join("ans-keys.txt"),
        &Default::default(),
        &metrics,
    )
    .unwrap();
    let count = |is_passed: bool| -> f64 {
        let family = metrics
            .gather()
            .into_iter()
            .find(|it| it.name() == "scopegate_monitor_checks_total")
            .unwrap();
        family
            .get_metric()
            .iter()
            .filter(|it| (it.get_label()[1].value() == "passed") == is_passed)
            .map(|it| it.get_counter().get_value())
            .sum()
    };
    sleep(Duration::from_secs(3)).await;
    let before = count(true);
    sleep(MEASURED).await;
    // Each agent has two checks that apply.
    let rate = (count(true) - before) / 2.0 / MEASURED.as_secs_f64();
    println!(
        "Monitor: {rate:.0} agents a second, and {} checks that did not pass; 100,000 a day is 1.2 a second",
        count(false) as u64
    );
    drop(monitor);
    web.abort();
    knot.kill().await.unwrap();
}

/// Returns their zone, and their server certificates.
async fn register(ra: &ControlPlane, port: u16) -> (String, ByName) {
    let made = RefCell::new((
        "$TTL 60\n@ SOA ns admin 1 60 60 60 60\n@ NS ns\nns A 127.0.0.1\n".to_owned(),
        ByName::default(),
    ));
    let register = async |number| {
        let (host, key) =
            (format!("watched-{number}.corp.test"), PrivateKey::generate_p256().unwrap());
        let mut request = ans::request(&host, port);
        request.server_csr =
            Some(Csr::create_for(&key, Purpose::Server(&[host.parse().unwrap()])).unwrap());
        let id = ans::begin(ra, &request).await;
        ans::seal(ra, id).await;
        let issued = ra.ans_get(id, "/certificates/server").await.unwrap()[0].take();
        let chain = pem::certificates(
            &["certificatePEM", "chainPEM"].map(|part| issued[part].as_str().unwrap()).concat(),
        )
        .unwrap();
        let records: Vec<Record> =
            serde_json::from_value(ra.ans_get(id, "/dns-records").await.unwrap()).unwrap();
        let (zone, certificates) = &mut *made.borrow_mut();
        zone.extend(
            records
                .iter()
                .map(|record| format!("{record}\n"))
                .chain([format!("{host}. A 127.0.0.1\n")]),
        );
        certificates.0.insert(host, CertifiedKey::new(chain, key.for_tls()).into());
    };
    repeat(AGENTS, 64, register).await;
    made.into_inner()
}

/// Like most agents, these host no Trust Card.
async fn serve(listener: tokio::net::TcpListener, certificates: ByName) {
    let acceptor = TlsAcceptor::from(Arc::new(
        tls::server_builder().with_no_client_auth().with_cert_resolver(Arc::new(certificates)),
    ));
    while let Ok((tcp, _)) = listener.accept().await {
        let accept = acceptor.accept(tcp);
        tokio::spawn(async move {
            let mut stream = accept.await?;
            let _head = stream.read(&mut [0; 1024]).await?;
            stream.write_all(b"HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n").await?;
            stream.shutdown().await
        });
    }
}
