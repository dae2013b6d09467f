//! Lasting states that an operator must hear of.
//!
//! Whoever can tell that a [`Trouble`] holds reports it to `Troubles`. From there it reaches the
//! log, `GET /v1/status`, the metric `mcx_trouble` and `mcx doctor`. A new kind needs a variant
//! here, an alert in `dashboards/alerts.yml`, and that alert's entry in `docs/monitoring.md`.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use metrics::Gauge;
use serde::Serialize;
use utoipa::ToSchema;

/// A kind of trouble.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Trouble {
    ClockStep,
    KeyTableFull,
    StoreUnwritable,
    AuditUnwritable,
    NoIndexes,
    MarksAtRisk,
    QuorumLost,
    Fenced,
    EtcdFull,
    EtcdNotCompacted,
    EtcdLoginOff,
    CallsRefused,
    RecordsFailing,
}

/// What is always true of a kind of trouble.
pub struct Description {
    /// The `kind` in the status and in the metric.
    pub name: &'static str,
    /// What `mcx doctor` lists it under.
    pub subject: &'static str,
    pub summary: &'static str,
    pub advice: &'static str,
}

impl Trouble {
    pub const ALL: &[Self] = &[
        Self::ClockStep,
        Self::KeyTableFull,
        Self::StoreUnwritable,
        Self::AuditUnwritable,
        Self::NoIndexes,
        Self::MarksAtRisk,
        Self::QuorumLost,
        Self::Fenced,
        Self::EtcdFull,
        Self::EtcdNotCompacted,
        Self::EtcdLoginOff,
        Self::CallsRefused,
        Self::RecordsFailing,
    ];

    pub fn describe(self) -> Description {
        match self {
            Self::ClockStep => Description {
                name: "clock_step",
                subject: "clock",
                summary: "the host's clock has stepped, or disagrees with the store",
                advice: "check the host's time; if it is right and the store is ahead, stop the \
                         sidecar and run `mcx keyctl store recover`",
            },
            Self::KeyTableFull => Description {
                name: "key_table_full",
                subject: "keys",
                summary: "the key table is nearly full, and then nobody can log on",
                advice: "raise limits.keys, or have the application server report log-offs",
            },
            Self::StoreUnwritable => Description {
                name: "store_unwritable",
                subject: "store",
                summary: "the store's disk is full, frozen or failing, so changes are refused",
                advice: "make room on the disk of store.path, or thaw it; calls go on meanwhile",
            },
            Self::AuditUnwritable => Description {
                name: "audit_unwritable",
                subject: "audit",
                summary: "the audit log cannot be written, and its lines are waiting",
                advice: "check the space and permissions of audit.file",
            },
            Self::NoIndexes => Description {
                name: "no_indexes",
                subject: "floor",
                summary: "some members get no floor messages, for want of SRTCP indexes",
                advice: "make the store writable again, and the sidecar reserves more",
            },
            Self::MarksAtRisk => Description {
                name: "marks_at_risk",
                subject: "marks",
                summary: "a crash could lose the relay's record of used packet indexes",
                advice: "make room on the disk of marks.file and in /dev/shm; the relay's log has \
                         the cause",
            },
            Self::QuorumLost => Description {
                name: "quorum_lost",
                subject: "etcd",
                summary: "this node cannot use etcd, so changes are refused",
                advice: "check `etcdctl endpoint health`, and the network between the hosts",
            },
            Self::Fenced => Description {
                name: "fenced",
                subject: "cluster",
                summary: "this node's relay may not send",
                advice: "restore this node's way to etcd and to the other nodes",
            },
            Self::EtcdFull => Description {
                name: "etcd_full",
                subject: "etcd",
                summary: "etcd is at its quota, so changes are refused",
                advice: "as etcd's root, compact it, then run `etcdctl defrag --cluster` and \
                         `etcdctl alarm disarm`",
            },
            Self::EtcdNotCompacted => Description {
                name: "etcd_not_compacted",
                subject: "etcd",
                summary: "etcd refuses to discard its history, and will fill up",
                advice: "start etcd with --auto-compaction-retention=5m, and set \
                         store.etcd_compaction = false",
            },
            Self::EtcdLoginOff => Description {
                name: "etcd_login_off",
                subject: "etcd",
                summary: "store.etcd_user is set, but etcd lets anybody in",
                advice: "run `etcdctl auth enable`; the sidecar then logs in by itself",
            },
            Self::RecordsFailing => Description {
                name: "records_failing",
                subject: "records",
                summary: "the call records cannot be written",
                advice: "make room on the disk of records.file, or mend its path or its rights",
            },
            Self::CallsRefused => Description {
                name: "calls_refused",
                subject: "cluster",
                summary: "this node has calls or legs that its relay refuses",
                advice: "the log has the relay's reasons; give it more ports or the missing \
                         network, or end those calls",
            },
        }
    }
}

/// A trouble that holds now.
#[derive(Serialize, ToSchema)]
pub(crate) struct TroubleReport {
    /// As the label of the metric `mcx_trouble`.
    kind: &'static str,
    detail: String,
    advice: &'static str,
}

/// The troubles that hold now. Any thread may report to it.
pub(crate) struct Troubles {
    gauges: BTreeMap<Trouble, Gauge>,
    details: Mutex<BTreeMap<Trouble, String>>,
}

impl Troubles {
    /// `gauge` gives the metric's series for the name of a kind.
    pub fn new(gauge: impl Fn(&'static str) -> Gauge) -> Self {
        let series = |&trouble: &Trouble| (trouble, gauge(trouble.describe().name));
        Self {
            gauges: Trouble::ALL.iter().map(series).collect(),
            details: Mutex::default(),
        }
    }

    /// Says that `trouble` holds, or with `None` that it does not. Only its beginning and its end
    /// are logged, so this may be called as often as it is checked.
    pub fn report(&self, trouble: Trouble, detail: Option<String>) {
        let Description { name, advice, .. } = trouble.describe();
        self.gauges[&trouble].set(u8::from(detail.is_some()));
        match detail {
            Some(detail) => {
                let is_new = self.details().insert(trouble, detail.clone()).is_none();
                if is_new {
                    tracing::warn!(trouble = name, "{detail}; {advice}");
                }
            }
            None => {
                let has_passed = self.details().remove(&trouble).is_some();
                if has_passed {
                    tracing::info!(trouble = name, "the trouble has passed");
                }
            }
        }
    }

    pub fn current(&self) -> Vec<TroubleReport> {
        let report = |(trouble, detail): (&Trouble, &String)| TroubleReport {
            kind: trouble.describe().name,
            detail: detail.clone(),
            advice: trouble.describe().advice,
        };
        self.details().iter().map(report).collect()
    }

    fn details(&self) -> MutexGuard<'_, BTreeMap<Trouble, String>> {
        self.details.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
