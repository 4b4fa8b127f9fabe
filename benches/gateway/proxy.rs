//! Starting each proxy.

use std::{fs, process::Command};

use crate::{
    machine::{self, Core, Process},
    site::Site,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Scopegate,
    Nginx,
}

pub(crate) struct Proxy {
    pub(crate) name: String,
    pub(crate) port: u16,
    /// The certificate profile it is called with. Only Scopegate accepts the critical extensions.
    pub(crate) profile: &'static str,
    pub(crate) process: Process,
}

impl Kind {
    pub(crate) const ALL: [Self; 2] = [Self::Scopegate, Self::Nginx];

    /// Starts the proxy, if it is installed.
    pub(crate) async fn start(self, site: &Site) -> Option<Proxy> {
        let (name, mut command, port, profile) = match self {
            Self::Scopegate => {
                let name = format!("Scopegate {}", env!("CARGO_PKG_VERSION"));
                (
                    name,
                    site.command("serve gateway --workers 1 --access-log off"),
                    site.port,
                    "default",
                )
            }
            Self::Nginx => {
                let version = Command::new("nginx").arg("-v").output().ok()?.stderr;
                let name =
                    String::from_utf8_lossy(&version).trim().rsplit(' ').next()?.replace('/', " ");
                let port = machine::free_ports();
                let config = include_str!("peers/nginx.conf")
                    .replace("@PORT@", &port.to_string())
                    .replace("@BACKEND@", &site.backend.to_string());
                fs::write(site.path("nginx.conf"), config).unwrap();
                let mut command = Command::new("nginx");
                command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(site.path(""));
                (name, command, port, "compatible")
            }
        };
        Some(Proxy {
            name,
            port,
            profile,
            process: Process::start(&mut command, Core::Proxy, port).await,
        })
    }
}
