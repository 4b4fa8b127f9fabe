//! Backing up and restoring, and what `doctor` finds.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::support::{Site, World, until};

#[tokio::test]
async fn a_backup_of_a_running_deployment_serves_at_once_unless_it_is_damaged() {
    let World { site, server, upstream: _upstream } = World::start().await;
    let (kept, revoked) = (site.agent("kept", ""), site.agent("revoked", ""));
    site.run("agent revoke revoked").ok();
    fs::write(site.home("passphrase"), "correct horse").unwrap();
    site.run("backup plain").ok();
    site.run("backup sealed --passphrase-file passphrase").ok();
    site.run("backup plain").fails(2, "new file");
    let head = site.log().await.head().await.unwrap();
    drop(server);

    let plain = fs::read(site.home("plain")).unwrap();
    let altered = plain
        .windows(6)
        .position(|it| it == b"listen")
        .map(|place| [&plain[..place], b"L", &plain[place + 1..]].concat());
    for bytes in [&altered.unwrap(), &plain[..plain.len() / 2], &plain[..1024]] {
        fs::write(site.home("damaged"), bytes).unwrap();
        site.run("--dir elsewhere restore damaged").fails(2, "damaged");
    }
    site.run("restore plain").fails(2, "not empty");
    fs::remove_dir_all(site.path("")).unwrap();
    site.run("restore sealed").fails(2, "--passphrase-file");
    site.run("restore sealed --passphrase-file passphrase").ok();
    let _server = site.serve(&[]).await;
    assert_eq!(
        [kept.status(&site, "/").await, revoked.status(&site, "/").await],
        [Some(200), None]
    );
    assert_eq!(site.log().await.head().await.unwrap(), head);
}

#[tokio::test]
async fn a_gateway_notices_an_old_backup_and_keeps_the_revocation_that_it_lacks() {
    let World { site, server, upstream } = World::start().await;
    let (agent, remote) = (site.agent("rogue", ""), site.add_gateway("remote", &upstream.url()));
    let gateway = remote.serve(&[]).await;
    site.run("backup old").ok();
    site.run("agent revoke rogue").ok();
    drop(server);
    fs::remove_dir_all(site.path("")).unwrap();
    assert!(site.run("restore old").ok().contains("later revocation is lost"));

    let restored = site.start(&[]).await;
    gateway.counts("log_split_view", 1).await;
    until("the log has stopped", async || {
        restored.operations("/readyz").await.1.contains("log has stopped")
    })
    .await;
    assert_eq!(agent.status(&remote, "/").await, None);
    site.run("agent add another --owner alice").fails(1, "older copy");
}

#[tokio::test]
async fn a_gateway_notices_a_backup_from_before_a_key_was_withdrawn() {
    for withdrawal in ["key revoke leaked", "rotate feed"] {
        let World { site, server, upstream } = World::start().await;
        site.run("key add leaked --role admin").ok();
        let remote = site.add_gateway("remote", &upstream.url());
        let gateway = remote.serve(&[]).await;
        site.run("backup old").ok();
        site.run(withdrawal).ok();
        gateway.counts("feed_sequence", 1).await;
        drop(server);
        fs::remove_dir_all(site.path("")).unwrap();
        site.run("restore old").ok();
        let restored = site.serve(&[]).await;
        gateway.counts("log_split_view", 1).await;
        assert!(restored.stderr().contains("restored from an older copy"));

        // Another withdrawal does not pass for the one that was lost.
        gateway.terminate().await;
        site.run("key add spare --role auditor").ok();
        site.run("key revoke spare").ok();
        let gateway = remote.start(&[]).await;
        gateway.counts("log_split_view", 1).await;

        gateway.terminate().await;
        fs::remove_file(remote.path("gateway/trust.log")).unwrap();
        let _ = fs::remove_file(remote.path("gateway/successions.json"));
        remote.serve(&[]).await.counts("feed_connected", 1).await;
    }
}

#[tokio::test]
async fn doctor_finds_each_fault_and_names_its_fix() {
    let World { site, server, upstream } = World::start().await;
    site.run("doctor").ok();
    site.run("gateway add absent").ok();
    site.run("key add brief --role auditor --ttl 1h").ok();
    site.edit("policy.toml", &upstream.url(), "http://127.0.0.1:9");
    fs::set_permissions(site.path("admin.key"), fs::Permissions::from_mode(0o644)).unwrap();
    let found = site.run("doctor").fails(1, "4 problems").stdout;
    for fix in [
        "chmod 600 .scopegate/admin.key",
        "correct its URL",
        "add its successor",
        "absent is not following",
    ] {
        assert!(found.contains(fix), "{found}");
    }
    drop(server);
    assert!(site.run("doctor").fails(1, "3 problems").stdout.contains("cannot reach"));
    Site::empty().run("doctor").fails(2, "no deployment");
}
