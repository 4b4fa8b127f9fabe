//! Certificates and their chains. The first byte picks what the rest is. Most kinds are signed
//! here, as a careless CA would sign them.

#![no_main]

use std::{sync::LazyLock, time::Duration};

use libfuzzer_sys::fuzz_target;
use rustls_pki_types::{CertificateDer, UnixTime, alg_id};
use scopegate_fuzz::{ED25519, P256, now};
use scopegate_protocol::{
    AgentId, Archetype, Digest, Period, Tier, Timestamp,
    cert::{AgentClaims, Certificate, ClientChainVerifier, Extension, Purpose, Subject, Template},
    key::{Algorithm, Signer},
};
use webpki::{EndEntityCert, KeyUsage};

type Der = CertificateDer<'static>;

static ROOT: LazyLock<Der> = LazyLock::new(|| authority("root", 1).sign(None, &*ED25519).unwrap());
static ISSUER: LazyLock<Certificate> = LazyLock::new(|| Certificate::parse(&ROOT).unwrap());
static VERIFIER: LazyLock<ClientChainVerifier> =
    LazyLock::new(|| ClientChainVerifier::new(std::slice::from_ref(&ROOT)).unwrap());
static LEAF: LazyLock<Der> = LazyLock::new(|| issue(&agent(claims().to_extensions(true))));
static BELOW_INTERMEDIATE: LazyLock<Der> = LazyLock::new(|| {
    let intermediate = Certificate::parse(&issue(&authority("intermediate", 0))).unwrap();
    agent(claims().to_extensions(true)).sign(Some(&intermediate), &*ED25519).unwrap()
});

fuzz_target!(init: scopegate_fuzz::plant("certificate", seeds()), |data: &[u8]| match data {
    [b'c', der @ ..] => assert_eq!(verify(der, &[]).is_some(), der == &LEAF[..]),
    [b'l', fields @ ..] => check_chain(&sign(fields), &[]),
    [b'i', fields @ ..] => check_chain(&BELOW_INTERMEDIATE, &[sign(fields)]),
    [b'e', place, value @ ..] => check_extension(*place, value),
    _ => {}
});

/// Whatever we accept, plain webpki accepts once the CA has signed it with our flags cleared.
fn check_chain(der: &[u8], intermediates: &[Der]) {
    let Some((leaf, until)) = verify(der, intermediates) else { return };
    assert!(leaf.not_before <= now() && now() <= until && until <= leaf.not_after);

    let mut fields = content(content(der)).to_vec();
    for Extension { oid, .. } in claims().to_extensions(true).iter().filter(|it| it.critical) {
        let flagged = [oid, &b"\x01\x01\xff"[..]].concat();
        while let Some(start) = fields.windows(flagged.len()).position(|it| it == flagged) {
            fields[start + flagged.len() - 1] = 0;
        }
    }
    let plain = sign(&fields);
    let roots = [webpki::anchor_from_trusted_cert(&ROOT).unwrap()];
    let time = UnixTime::since_unix_epoch(Duration::from_secs(now().seconds()));
    let (algorithms, usage) = (webpki::ALL_VERIFICATION_ALGS, KeyUsage::client_auth());
    EndEntityCert::try_from(&plain)
        .unwrap()
        .verify_for_usage(algorithms, &roots, intermediates, time, usage, None, None)
        .unwrap();

    if leaf.has_critical_claims() {
        let signature = der.len() - 64;
        let forged = [&plain[..signature], &der[signature..]].concat();
        assert!(verify(&forged, intermediates).is_none(), "the signature covers the flags");
    }
}

/// Claims have one spelling, so those that were read are written as they came.
fn check_extension(place: u8, value: &[u8]) {
    let mut extensions = claims().to_extensions(true);
    let place = usize::from(place) % extensions.len();
    extensions[place].value = value.into();
    if let Ok(leaf) = Certificate::parse(&issue(&agent(extensions.clone()))) {
        assert_eq!(leaf.claims.unwrap().to_extensions(true), extensions);
    }
}

fn verify(der: &[u8], intermediates: &[Der]) -> Option<(Certificate, Timestamp)> {
    let leaf = Certificate::parse(der).ok()?;
    let shown = [&*leaf.subject, &leaf.name, &leaf.issuer, &leaf.hosts.concat()].concat();
    assert!(!shown.contains(char::is_control));
    assert!(leaf.renew_at() >= leaf.not_before);
    let until = VERIFIER.verify(&leaf, der, intermediates, now()).ok()?;
    Some((leaf, until))
}

/// The certificate whose to-be-signed SEQUENCE holds `fields`.
fn sign(fields: &[u8]) -> Der {
    let sequence = |parts: &[&[u8]]| {
        yasna::construct_der(|der| der.write_sequence(|der| der.next().write_der(&parts.concat())))
    };
    let to_be_signed = sequence(&[fields]);
    let signature = ED25519.sign(&to_be_signed).unwrap();
    sequence(&[&to_be_signed, &sequence(&[&alg_id::ED25519]), b"\x03\x41\x00", &signature]).into()
}

/// What is inside the first element of well-formed DER.
fn content(der: &[u8]) -> &[u8] {
    match der[1] {
        length @ ..0x80 => &der[2..][..length.into()],
        long => {
            let (digits, rest) = der[2..].split_at((long & 0x7f).into());
            &rest[..digits.iter().fold(0, |length, &digit| length << 8 | usize::from(digit))]
        }
    }
}

fn issue(template: &Template) -> Der {
    template.sign(Some(&ISSUER), &*ED25519).unwrap()
}

fn authority(name: &str, depth: u8) -> Template {
    template(name, &*ED25519, Purpose::Authority(depth).extensions())
}

fn agent(claims: Vec<Extension>) -> Template {
    template("agent", &*P256, [Purpose::Client.extensions(), claims].concat())
}

fn template(name: &str, key: &dyn Signer, extensions: Vec<Extension>) -> Template {
    Template {
        serial: "7ac6".parse().unwrap(),
        subject: Subject {
            name: name.parse().unwrap(),
            organization: "Example".parse().unwrap(),
            zone: None,
            email: None,
        },
        public_key: key.public_key().into(),
        not_before: now() - Period::days(1).duration(),
        not_after: now() + Period::days(10_000).duration(),
        extensions,
    }
}

fn claims() -> AgentClaims {
    AgentClaims {
        agent_id: AgentId(Digest::of(b"agent")),
        principal: "zoë@example.com".parse().unwrap(),
        scopes: "a:b,c:*".parse().unwrap(),
        zone: Some("zone:finance".parse().unwrap()),
        tier: Some(Tier::OrgAsserted),
        archetype: Some(Archetype::Executor),
        activation_id: Some(Digest::of(b"activation")),
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let hosts = ["a.test", "127.0.0.1", "::1"].map(|host| host.parse().unwrap());
    let name = "ans://v1.0.0.a.test".parse().unwrap();
    let pointers = Extension::revocation_pointers("http://a.test/crl", "http://a.test/ocsp");
    let templates = [
        (b'l', agent(claims().to_extensions(true))),
        (b'l', agent(claims().to_extensions(false))),
        (b'l', agent(pointers.into())),
        (b'l', template("gateway", &*P256, Purpose::ClientAndServer(&hosts).extensions())),
        (b'l', template("named", &*P256, Purpose::Identity(&name).extensions())),
        (b'i', authority("intermediate", 0)),
    ];
    let mut seeds = vec![[b"c", &LEAF[..]].concat()];
    seeds.extend(templates.map(|(kind, template)| {
        [&[kind], content(&template.to_be_signed(Some(&ISSUER), Algorithm::Ed25519))].concat()
    }));
    let extensions = (0..).zip(claims().to_extensions(true));
    seeds
        .extend(extensions.map(|(place, extension)| [vec![b'e', place], extension.value].concat()));
    seeds
}
