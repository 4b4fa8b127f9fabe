//! Prometheus metrics. Every label comes from the policy or from a fixed list, never from a peer.

use prometheus::{
    Gauge, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, core::Collector,
};

#[derive(Clone)]
pub(crate) struct Metrics {
    pub(crate) requests: IntCounterVec,
    pub(crate) upstream_seconds: HistogramVec,
    pub(crate) interrupted: IntCounterVec,
    pub(crate) shadowed: IntCounterVec,
    pub(crate) healthy_servers: IntGaugeVec,
    pub(crate) loaded_certificates: IntGaugeVec,
    pub(crate) loaded_certificate_lives: IntGaugeVec,
    pub(crate) reloads: IntCounterVec,
    pub(crate) spans_dropped: IntCounter,
    pub(crate) handshakes: IntCounterVec,
    pub(crate) unlogged_certificates: IntCounter,
    pub(crate) split_view: IntGauge,
    pub(crate) connections: IntGauge,
    pub(crate) sessions_ended: IntCounterVec,
    pub(crate) feed_connected: IntGauge,
    pub(crate) feed_sequence: IntGauge,
    pub(crate) evidence_pending: IntGauge,
    pub(crate) feed_rejected: IntCounter,
    pub(crate) trust_confirmed: Gauge,
    pub(crate) certificate_expiry: IntGauge,
    pub(crate) certificate_life: IntGauge,
    pub(crate) log_dropped: IntCounter,
    pub(crate) entries_lost: IntCounter,
    pub(crate) spool_bytes: IntGauge,
}

impl Metrics {
    pub(crate) fn register(registry: &Registry) -> prometheus::Result<Self> {
        let named = |name: &str, help: &str| Opts::new(format!("scopegate_{name}"), help);
        let counter = |name, help| add(registry, IntCounter::with_opts(named(name, help)));
        let counters = |name, help, labels: &[&str]| {
            add(registry, IntCounterVec::new(named(name, help), labels))
        };
        let gauges = |name, help, labels: &[&str]| {
            add(registry, IntGaugeVec::new(named(name, help), labels))
        };
        let gauge = |name, help| add(registry, IntGauge::with_opts(named(name, help)));

        let latency =
            named("upstream_response_seconds", "Time from a request to its response's head");
        let buckets = vec![0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0];
        let confirmed =
            named("trust_confirmed_timestamp_seconds", "When the last heartbeat was signed");
        Ok(Self {
            requests: counters(
                "requests_total",
                "Decisions, by route and outcome",
                &["route", "code"],
            )?,
            upstream_seconds: add(
                registry,
                HistogramVec::new(HistogramOpts::from(latency).buckets(buckets), &["upstream"]),
            )?,
            interrupted: counters(
                "requests_interrupted_total",
                "Allowed requests that did not run to their end",
                &["route", "code"],
            )?,
            shadowed: counters(
                "requests_shadowed_total",
                "What shadow routes would have refused",
                &["route", "code"],
            )?,
            healthy_servers: gauges("upstream_healthy_servers", "Addresses in use", &["upstream"])?,
            loaded_certificates: gauges(
                "server_certificate_expiry_timestamp_seconds",
                "When each loaded one expires",
                &["host", "serial"],
            )?,
            loaded_certificate_lives: gauges(
                "server_certificate_lifetime_seconds",
                "The whole life of each loaded one",
                &["host", "serial"],
            )?,
            reloads: counters(
                "reloads_total",
                "Readings of the policy and certificates after the first",
                &["result"],
            )?,
            spans_dropped: counter(
                "spans_dropped_total",
                "Spans that did not reach the collector",
            )?,
            handshakes: counters("handshakes_total", "TLS handshakes, by outcome", &["code"])?,
            unlogged_certificates: counter(
                "unlogged_certificates_total",
                "Signed by our CA and not in the log; its key may be stolen",
            )?,
            split_view: gauge(
                "log_split_view",
                "1 while the control plane's log is not the one this gateway followed",
            )?,
            connections: gauge("connections", "Open connections from callers")?,
            sessions_ended: counters(
                "sessions_ended_total",
                "Sessions that the gateway cut",
                &["code"],
            )?,
            feed_connected: gauge("feed_connected", "1 while the trust feed is being followed")?,
            evidence_pending: gauge(
                "feed_evidence_pending",
                "1 until all of the first snapshot's evidence has been checked",
            )?,
            feed_sequence: gauge("feed_sequence", "Trust changes applied")?,
            feed_rejected: counter("feed_rejected_total", "Feed messages that were refused")?,
            trust_confirmed: add(registry, Gauge::with_opts(confirmed))?,
            certificate_life: gauge(
                "certificate_lifetime_seconds",
                "The whole life of the gateway's own certificate",
            )?,
            certificate_expiry: gauge(
                "certificate_expiry_timestamp_seconds",
                "When the gateway's own expires",
            )?,
            entries_lost: counter(
                "record_entries_lost_total",
                "Entries that there was no room to record",
            )?,
            spool_bytes: gauge(
                "record_spool_bytes",
                "Records on disk that the control plane does not have yet",
            )?,
            log_dropped: counter(
                "log_lines_dropped_total",
                "Decision log lines that were not written",
            )?,
        })
    }
}

fn add<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> prometheus::Result<M> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
