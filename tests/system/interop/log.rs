//! The log against Google's Merkle vectors, and against a verifier written in Python.

use std::convert::Infallible;

use base64::{Engine, engine::general_purpose::STANDARD};
use scopegate_protocol::{
    Digest,
    log::merkle::{Frontier, Root, Subtrees, leaf_hash},
};
use serde_json::Value;

use super::{script, vector_json};
use crate::support::{Ran, Site, until};

fn hash(value: &Value) -> Digest {
    Digest(STANDARD.decode(value.as_str().unwrap()).unwrap().try_into().unwrap())
}

fn root(size: &Value, root: &Value) -> Root {
    Root { size: size.as_u64().unwrap(), hash: hash(root) }
}

fn path(case: &Value) -> Vec<Digest> {
    case["proof"].as_array().into_iter().flatten().map(hash).collect()
}

/// The eight-leaf tree that the numbered vectors are taken from.
struct VectorTree;

impl Subtrees for VectorTree {
    type Error = Infallible;

    fn subtree(&mut self, height: u32, index: u64) -> Result<Digest, Infallible> {
        let leaves = [
            "",
            "00",
            "10",
            "2021",
            "3031",
            "40414243",
            "5051525354555657",
            "606162636465666768696a6b6c6d6e6f",
        ];
        let mut tree = Frontier::default();
        for leaf in leaves.chunks(1 << height).nth(index as usize).unwrap() {
            tree.push(leaf_hash(&hex::decode(leaf).unwrap()));
        }
        Ok(tree.root().hash)
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn the_inclusion_vectors_pass() {
    let (cases, mut made) = (vector_json("merkle-vectors/inclusion.json"), 0);
    assert_eq!(cases.as_array().unwrap().len(), 72);
    for case in cases.as_array().unwrap() {
        let (root, index) =
            (root(&case["treeSize"], &case["root"]), case["leafIdx"].as_u64().unwrap());
        let checked = root.check_inclusion(index, &hash(&case["leafHash"]), &path(case));
        assert_eq!(checked.is_err(), case["wantErr"], "{}", case["name"]);
        if checked.is_ok() && VectorTree.root(root.size) == Ok(root) {
            assert_eq!(VectorTree.inclusion_path(index, root.size), Ok(path(case)));
            made += 1;
        }
    }
    assert!(made >= 5);
}

#[test]
#[ignore = "needs the test vectors"]
fn the_consistency_vectors_pass() {
    let (cases, mut made) = (vector_json("merkle-vectors/consistency.json"), 0);
    assert_eq!(cases.as_array().unwrap().len(), 71);
    for case in cases.as_array().unwrap() {
        let (old, new) =
            (root(&case["size1"], &case["root1"]), root(&case["size2"], &case["root2"]));
        let checked = new.check_extends(&old, &path(case));
        assert_eq!(checked.is_err(), case["wantErr"], "{}", case["name"]);
        if checked.is_ok() && VectorTree.root(new.size) == Ok(new) {
            assert_eq!(VectorTree.consistency_path(old.size, new.size), Ok(path(case)));
            made += 1;
        }
    }
    assert!(made >= 4);
}

#[tokio::test]
#[ignore = "needs Python with cbor2 and cryptography"]
async fn python_verifies_a_running_log() {
    let site = Site::init("http://127.0.0.1:9");
    let (_witness, witness) = site.add_witness("witness", site.port + 6).await;
    let _server = site.serve(&["control-plane"]).await;
    let agents = ["a", "b", "c", "d"].map(|name| site.agent(name, "--scope a:b"));
    until("it is witnessed", async || {
        site.run(&format!("log verify d/cert.pem --witness {witness}")).status == Some(0)
    })
    .await;

    let mut python = site.program("python3");
    let said = Ran::of(python.arg(script("verify_log.py")).args([
        &site.log_url(),
        "b",
        &agents[1].id(),
        &witness,
    ]))
    .ok();
    assert_eq!(
        said,
        "head of 10 entries\nreceipt for entry 4\nconsistent from 6 to 10\ngenesis\nsct\ncosigned checkpoint\n"
    );
}
