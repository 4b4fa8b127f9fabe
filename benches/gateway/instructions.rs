//! The instructions, allocations and system calls of one request, counted by callgrind.
//!
//! Unlike time, these repeat, so a small change can be seen and CI can hold them to a baseline.

use std::{
    collections::BTreeMap,
    env, fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use tokio::time::sleep;

use crate::{
    caller::{Caller, Version},
    machine::{Core, Process},
    proxy::Kind,
    report,
    resource::Resource,
    site::Site,
};

/// The requests that may not rise by more than 5% over their baseline.
const GUARDED: [&str; 3] = ["GET, HTTP/1.1", "GET, HTTP/2", "1 KiB tool call"];
const ROUNDS: usize = 3;
/// How long an idle gateway is watched in each round, to learn what its timers and heartbeats cost.
const IDLE: Duration = Duration::from_secs(3);

/// Instructions, allocations and system calls.
type Counts = [f64; 3];

/// With `is_published`, the counts become the baseline. Otherwise they are checked against it.
pub(crate) async fn measure(site: &Site, is_published: bool) {
    let call = |path, bytes| Resource::tool_call(path, bytes);
    let cases = [
        ("1 KiB tool call", call("/mcp", 1 << 10), Version::Http1, 1000),
        ("64 KiB tool call", call("/mcp", 64 << 10), Version::Http1, 100),
        ("1 MiB tool call", call("/mcp", 1 << 20), Version::Http1, 10),
        ("Listing of 200 tools", Resource::listing(), Version::Http1, 50),
        ("Streamed result", Resource::streamed_result(), Version::Http1, 500),
        ("GET, HTTP/1.1", Resource::SMALL, Version::Http1, 2000),
        ("GET, HTTP/2", Resource::SMALL, Version::Http2, 2000),
        ("1 KiB tool call, with metadata recorded", call("/rec", 1 << 10), Version::Http1, 1000),
    ];
    let mut gateway = Counted::start(site).await;
    let tls = site.client("payer", Kind::Scopegate).await;
    Caller::until_served(gateway.port, &tls).await;
    gateway.measure_idle().await;
    let mut measured = BTreeMap::new();
    let mut table = String::from(
        "\n| Request | Instructions | Allocations | System calls |\n|---|--:|--:|--:|\n",
    );
    for (name, resource, version, requests) in cases {
        let caller = &mut Caller::many(1, gateway.port, &tls, version).await[0];
        let mut round = async || {
            for _ in 0..requests {
                caller.call(resource).await;
            }
            gateway.take(name).map(|total| total / f64::from(requests))
        };
        // The first round takes the handshake and the warming of caches.
        round().await;
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push(round().await);
        }
        let [instructions, allocations, system_calls] = median(rounds);
        table +=
            &format!("| {name} | {instructions:.0} | {allocations:.1} | {system_calls:.1} |\n");
        measured.extend(GUARDED.contains(&name).then(|| (name, instructions.round() as u64)));
    }

    println!("{table}\nThe profiles are in {}", gateway.profiles.display());
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/gateway/baseline.json");
    if is_published {
        report::publish("benches/count", &(table + "\n"));
        return fs::write(path, serde_json::to_string_pretty(&measured).unwrap() + "\n").unwrap();
    }
    let baseline: BTreeMap<String, u64> = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    for (name, instructions) in measured {
        // A count far below its baseline is a broken measurement, or room for a loss to hide in.
        assert!(
            (0.85..=1.05).contains(&(instructions as f64 / baseline[name] as f64)),
            "{name} takes {instructions} instructions, and its baseline is {}; \
             if that is meant, run `benches/count publish`",
            baseline[name]
        );
    }
}

fn median(mut rounds: Vec<Counts>) -> Counts {
    rounds.sort_by(|a, b| a[0].total_cmp(&b[0]));
    rounds[rounds.len() / 2]
}

/// A gateway under callgrind.
struct Counted {
    process: Process,
    port: u16,
    profiles: PathBuf,
    dumps: usize,
    dumped_at: Instant,
    /// What it does in a second with no requests.
    idle: Counts,
}

impl Counted {
    async fn start(site: &Site) -> Self {
        let program = env::var_os("SCOPEGATE_COUNTED").expect("run this part with benches/count");
        let profiles = Path::new(env!("CARGO_TARGET_TMPDIR")).join("profiles");
        fs::create_dir_all(&profiles).unwrap();
        let (dir, port) = site.add_gateway("counted").await;
        let mut command = Command::new("valgrind");
        command
            .args(["--tool=callgrind", "--quiet", "--collect-systime=yes", "--compress-strings=no"])
            .arg(format!("--callgrind-out-file={}", profiles.join("dump").display()))
            .arg(program)
            .args("--dir . serve gateway --workers 1 --access-log off".split(' '))
            .current_dir(dir)
            .stdout(Stdio::null());
        let process = Process::start(&mut command, Core::Proxy, port).await;
        Self { process, port, profiles, dumps: 0, dumped_at: Instant::now(), idle: [0.0; 3] }
    }

    /// Has later counts leave out what it does anyway. It must have served a request, because some
    /// of its start waits for the first.
    async fn measure_idle(&mut self) {
        self.take("Start");
        let mut rates = Vec::new();
        for _ in 0..ROUNDS {
            let since = self.dumped_at;
            sleep(IDLE).await;
            let idle = self.take("Idle");
            rates.push(idle.map(|total| total / (self.dumped_at - since).as_secs_f64()));
        }
        self.idle = median(rates);
    }

    /// What all its threads have done since the last call, beyond what they do when idle. The
    /// profile is kept under `name`.
    fn take(&mut self, name: &str) -> Counts {
        let mut dump = Command::new("vgdb");
        dump.arg(format!("--pid={}", self.process.id())).args(["--max-invoke-ms=0", "dump"]);
        assert!(dump.output().unwrap().status.success());
        let seconds = self.dumped_at.elapsed().as_secs_f64();
        (self.dumps, self.dumped_at) = (self.dumps + 1, Instant::now());
        let path = self.profiles.join(name.replace('/', ""));
        fs::rename(self.profiles.join(format!("dump.{}", self.dumps)), &path).unwrap();

        let profile = fs::read_to_string(path).unwrap();
        let words =
            |label| profile.lines().find_map(|it| it.strip_prefix(label)).unwrap().split(' ');
        let totals: BTreeMap<_, _> = words("events: ").zip(words("totals: ")).collect();
        let total = |event| totals[event].parse::<f64>().unwrap();
        let allocations = calls(&profile, |name| name.starts_with("mi_") && name.contains("alloc"));
        assert!(
            name == "Idle" || allocations > 0.0,
            "the gateway has lost its symbols, or mimalloc"
        );
        // Reading a clock is a system call only under valgrind.
        let clock_reads = calls(&profile, |name| name.starts_with("clock_gettime"));
        let counts = [total("Ir"), allocations, total("sysCount") - clock_reads];
        std::array::from_fn(|kind| counts[kind] - self.idle[kind] * seconds)
    }
}

/// How often the functions that `is_wanted` picks were called, other than by mimalloc.
fn calls(profile: &str, is_wanted: impl Fn(&str) -> bool) -> f64 {
    let (mut caller, mut callee, mut total) = ("", "", 0.0);
    for (key, value) in profile.lines().filter_map(|line| line.split_once('=')) {
        match key {
            "fn" => caller = value,
            "cfn" => callee = value,
            "calls" if is_wanted(callee) && !caller.trim_start_matches('_').starts_with("mi_") => {
                total += value.split(' ').next().unwrap().parse::<f64>().unwrap();
            }
            _ => {}
        }
    }
    total
}
