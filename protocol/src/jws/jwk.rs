//! Public keys as JSON Web Keys (RFC 7517).

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use rustls::pki_types::alg_id;
use serde_json::{Value, json};
use x509_parser::{prelude::FromDer, public_key::PublicKey, x509::SubjectPublicKeyInfo};

use crate::{Blob, Digest, json};

/// The SubjectPublicKeyInfo of a P-256, P-384, Ed25519 or RSA key that is written as a JWK.
pub fn public_key_of(jwk: &Value) -> Option<Vec<u8>> {
    let member = |name: &str| URL_SAFE_NO_PAD.decode(jwk[name].as_str()?).ok();
    let point = |width: usize| {
        Some([vec![4], member("x")?, member("y")?].concat())
            .filter(|point| point.len() == 1 + 2 * width)
    };
    let (algorithm, key) = match (jwk["kty"].as_str()?, jwk["crv"].as_str()) {
        ("EC", Some("P-256")) => (alg_id::ECDSA_P256, point(32)?),
        ("EC", Some("P-384")) => (alg_id::ECDSA_P384, point(48)?),
        ("OKP", Some("Ed25519")) => (alg_id::ED25519, member("x").filter(|key| key.len() == 32)?),
        ("RSA", _) => {
            let numbers = [member("n")?, member("e")?];
            (
                alg_id::RSA_ENCRYPTION,
                yasna::construct_der(|der| {
                    der.write_sequence(|der| {
                        numbers
                            .iter()
                            .for_each(|number| der.next().write_bigint_bytes(number, true))
                    })
                }),
            )
        }
        _ => return None,
    };
    Some(yasna::construct_der(|der| {
        der.write_sequence(|der| {
            der.next().write_sequence(|der| der.next().write_der(&algorithm));
            der.next().write_bitvec_bytes(&key, key.len() * 8);
        })
    }))
}

/// The RFC 7638 thumbprint of a P-256, P-384 or RSA key, from its SubjectPublicKeyInfo.
pub fn thumbprint(public_key: &[u8]) -> Option<Blob> {
    let (_, key) = SubjectPublicKeyInfo::from_der(public_key).ok()?;
    let text = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);
    let number = |bytes: &[u8]| text(bytes.strip_prefix(&[0]).unwrap_or(bytes));
    let jwk = match key.parsed().ok()? {
        PublicKey::RSA(rsa) => {
            json!({ "kty": "RSA", "n": number(rsa.modulus), "e": number(rsa.exponent) })
        }
        PublicKey::EC(point) => {
            let coordinates =
                point.data().strip_prefix(&[4]).filter(|it| matches!(it.len(), 64 | 96))?;
            let (x, y) = coordinates.split_at(coordinates.len() / 2);
            json!({ "kty": "EC", "crv": format!("P-{}", x.len() * 8), "x": text(x), "y": text(y) })
        }
        _ => return None,
    };
    Some(Blob(Digest::of(&json::canonical(&jwk)).0.into()))
}
