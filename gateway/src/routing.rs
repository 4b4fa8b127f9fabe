//! A policy made ready to serve: read once for the gateway, then given pools on each worker.

use std::{cell::OnceCell, path::Path, rc::Rc, sync::Arc};

use prometheus::IntCounter;
use scopegate_client::files::{self, AtPath, FileError};
use scopegate_policies::{Policy, Route};

use crate::{
    metrics::Metrics,
    upstream::{Cluster, Pool},
};

/// Reads and compiles a policy file, and checks the files that it names.
pub fn load_policy(path: &Path) -> Result<Policy, FileError> {
    Ok(Loaded::read(path)?.policy)
}

/// What all workers share.
pub(crate) struct Loaded {
    policy: Policy,
    clusters: Vec<Arc<Cluster>>,
}

impl Loaded {
    pub(crate) fn read(path: &Path) -> Result<Self, FileError> {
        let policy = Policy::compile(&files::read_text(path, Policy::MAX_BYTES)?).at(path)?;
        let clusters =
            policy.upstreams().iter().map(|upstream| Cluster::new(upstream, path).map(Arc::new));
        Ok(Self { clusters: clusters.collect::<Result<_, _>>()?, policy })
    }
}

/// One worker's view of a policy.
pub(crate) struct Routing {
    loaded: Arc<Loaded>,
    pools: Vec<Rc<Pool>>,
    /// By route. Made on first use, so that unused routes add no time series.
    allowed: Vec<OnceCell<IntCounter>>,
}

impl Routing {
    pub(crate) fn new(loaded: Arc<Loaded>, metrics: &Metrics) -> Self {
        Self {
            pools: loaded
                .clusters
                .iter()
                .map(|cluster| Pool::new(cluster.clone(), metrics))
                .collect(),
            allowed: vec![OnceCell::new(); loaded.policy.routes().len()],
            loaded,
        }
    }

    pub(crate) fn policy(&self) -> &Policy {
        &self.loaded.policy
    }

    pub(crate) fn pool(&self, route: &Route) -> &Rc<Pool> {
        &self.pools[route.upstream_index()]
    }

    pub(crate) fn pools(&self) -> &[Rc<Pool>] {
        &self.pools
    }

    pub(crate) fn count_allowed(&self, route: &Route, metrics: &Metrics) {
        self.allowed[route.index()]
            .get_or_init(|| metrics.requests.with_label_values(&[route.name(), "allowed"]))
            .inc();
    }
}
