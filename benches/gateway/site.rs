//! The deployment under test: its control plane, and the certificates that every proxy is given.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::Arc,
};

use futures_util::{StreamExt, stream};
use rustls::{
    ClientConfig, RootCertStore,
    client::Resumption,
    crypto::{CryptoProvider, aws_lc_rs},
};
use scopegate_client::{ControlPlane, Endpoint, Identity, RotatingIdentity, tls};
use scopegate_os::files;
use scopegate_protocol::{
    Digest, Secret,
    cert::Csr,
    key::{self, PrivateKey},
    pem,
};
use serde_json::json;
use tempfile::TempDir;

use crate::{
    machine::{self, Core, Process},
    proxy::Kind,
};

const POLICY: &str = r#"
upstreams.default.urls = ["http://127.0.0.1:@BACKEND@"]

[[routes]]
name = "pay"
path = "/payments/**"
methods = ["GET"]
upstream = "default"
scopes = ["payments:confirm"]
zone = "zone:finance"
min_tier = 2

[[routes]]
path = "/lighter/**"
methods = ["GET"]
upstream = "default"
scopes = ["payments:confirm"]
zone = "zone:finance"
min_tier = 2

[[routes]]
path = "/mcp/**"
upstream = "default"
mcp.tools = { save = ["payments:confirm"], "read_*" = ["ledger:read"], "write_*" = ["ledger:write"] }

[[routes]]
path = "/rec"
upstream = "default"
mcp.tools = { save = ["payments:confirm"] }
record.mode = "metadata"
"#;

pub(crate) struct Site {
    admin: ControlPlane,
    roots: Arc<RootCertStore>,
    pub(crate) control_plane: Process,
    dir: PathBuf,
    temporary: Option<TempDir>,
    pub(crate) port: u16,
    pub(crate) backend: u16,
}

/// `scopegate` with the words of `line`, on the deployment in `dir`.
pub(crate) fn scopegate(dir: &Path, line: &str) -> Command {
    let program = env::var_os("SCOPEGATE_BINARY");
    let mut command = Command::new(program.unwrap_or(env!("CARGO_BIN_EXE_scopegate").into()));
    command.env_clear().env("SCOPEGATE_DIR", ".").current_dir(dir);
    command.args(line.split(' ')).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

pub(crate) fn run(dir: &Path, line: &str) {
    assert!(scopegate(dir, line).stderr(Stdio::inherit()).status().unwrap().success(), "{line}");
}

impl Site {
    pub(crate) async fn temporary(backend: u16) -> Self {
        Self::temporary_on(None, backend).await
    }

    /// On the PostgreSQL at the URL `database`, or else on SQLite.
    pub(crate) async fn temporary_on(database: Option<&str>, backend: u16) -> Self {
        let dir = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let mut site = Self::open(dir.path(), database, backend).await;
        site.temporary = Some(dir);
        site
    }

    /// Starts the control plane in `dir`, making the deployment if there is none.
    pub(crate) async fn open(dir: &Path, database: Option<&str>, backend: u16) -> Self {
        let (config, is_new) = (dir.join("scopegate.toml"), !dir.join("port").exists());
        if is_new {
            let port = machine::free_ports();
            fs::create_dir_all(dir).unwrap();
            let flags = database.map_or(String::new(), |url| format!(" --database {url}"));
            let upstream = format!("http://127.0.0.1:{backend}");
            run(dir, &format!("init --upstream {upstream} --base-port {port}{flags}"));
            let text = fs::read_to_string(&config).unwrap();
            fs::write(
                config,
                text.replace("# connections_per_agent = 4096", "connections_per_agent = 16384"),
            )
            .unwrap();
            fs::write(dir.join("port"), port.to_string()).unwrap();
        }
        fs::write(dir.join("policy.toml"), POLICY.replace("@BACKEND@", &backend.to_string()))
            .unwrap();
        let port: u16 = fs::read_to_string(dir.join("port")).unwrap().parse().unwrap();
        let control_plane =
            Process::start(&mut scopegate(dir, "serve control-plane"), Core::Load, port + 1).await;

        let roots = files::read_certificates(&dir.join("ca.pem")).unwrap();
        let endpoint = Endpoint {
            url: format!("https://127.0.0.1:{}", port + 1).parse().unwrap(),
            ca: vec![Digest::of(&roots[0])],
        };
        let secret = Secret::new(&fs::read_to_string(dir.join("admin.key")).unwrap());
        let (admin, roots) = (
            endpoint.connect_with_secret(secret).await.unwrap(),
            tls::root_store(&roots).unwrap().into(),
        );
        let site = Self {
            admin,
            roots,
            control_plane,
            dir: dir.to_owned(),
            temporary: None,
            port,
            backend,
        };
        if is_new {
            site.register("payer").await;
        }
        site
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    pub(crate) fn admin(&self) -> &ControlPlane {
        &self.admin
    }

    /// Enrols another gateway, with the same policy, and returns its directory and its port.
    pub(crate) async fn add_gateway(&self, name: &str) -> (PathBuf, u16) {
        let new = serde_json::from_value(json!({ "name": name })).unwrap();
        let token = self.admin.add_gateway(&new).await.unwrap().token;
        let (dir, port) = (self.path(name), machine::free_ports());
        fs::create_dir(&dir).unwrap();
        let flags = format!("--upstream http://127.0.0.1:1 --base-port {port}");
        run(&dir, &format!("gateway join --token {} {flags}", token.expose()));
        fs::copy(self.path("policy.toml"), dir.join("policy.toml")).unwrap();
        (dir, port)
    }

    /// Registers one more agent like `payer`, and returns its name.
    pub(crate) async fn add_agent(&self) -> String {
        let name = format!("agent-{:.16}", Digest(key::random()));
        self.register(&name).await;
        name
    }

    /// Registers `agent-0` and onwards, each with a certificate.
    pub(crate) async fn add_many(&self, count: u32) {
        let csr = Csr::create(&PrivateKey::generate_p256().unwrap()).unwrap();
        let register = async |number| {
            let new = json!({
                "name": format!("agent-{number}"), "owner": "alice@example.com",
                "scopes": ["ledger:read"], "certificate": { "csr": csr },
            });
            self.admin.add_agent(&serde_json::from_value(new).unwrap()).await.unwrap();
        };
        stream::iter(0..count).for_each_concurrent(200, register).await;
    }

    async fn register(&self, name: &str) {
        let scopes = ["ledger:read", "payments:confirm"];
        let new = json!({ "name": name, "owner": "alice@example.com", "scopes": scopes, "zone": "zone:finance" });
        self.admin.add_agent(&serde_json::from_value(new).unwrap()).await.unwrap();
    }

    /// A client with a new certificate that `proxy` accepts, which never resumes a session. It
    /// offers one key exchange and one cipher, which every proxy has.
    pub(crate) async fn client(&self, agent: &str, proxy: Kind) -> Arc<ClientConfig> {
        let key = PrivateKey::generate_p256().unwrap();
        let profile = if proxy == Kind::Scopegate { "default" } else { "compatible" };
        let new = serde_json::from_value(
            json!({ "csr": Csr::create(&key).unwrap(), "profile": profile }),
        )
        .unwrap();
        let issued = self.admin.issue(agent, &new).await.unwrap().issued.unwrap();
        let identity = Identity::new(pem::certificates(&issued.certificate).unwrap(), key).unwrap();
        let provider = CryptoProvider {
            kx_groups: vec![aws_lc_rs::kx_group::X25519],
            cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256],
            ..aws_lc_rs::default_provider()
        };
        let mut config = (ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap())
        .with_root_certificates(self.roots.clone())
        .with_client_cert_resolver(RotatingIdentity::new(identity));
        config.resumption = Resumption::disabled();
        config.into()
    }
}
