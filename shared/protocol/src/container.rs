//! The names of the containers. All but [`SETTINGS`] are in the SMC's space.

/// Approvals of deployments.
pub const APPROVALS: &str = "approvalC";
/// The audit trail.
pub const AUDIT: &str = "auditC";
/// Banned addresses.
pub const BANS: &str = "banC";
/// What was last pushed for each firewall.
pub const CONFIGS: &str = "configC";
/// Running numbers, such as each organisation's last revision.
pub const COUNTERS: &str = "counterC";
/// What was last committed for each firewall.
pub const DEPLOYED: &str = "deployedC";
/// Deployments and their outcomes.
pub const DEPLOYMENTS: &str = "deploymentC";
/// Events from firewalls and from the SMC.
pub const EVENTS: &str = "eventC";
/// What each agent has found on its host.
pub const FACTS: &str = "factC";
/// Each host's organisation, labels, addresses and key.
pub const FIREWALLS: &str = "firewallC";
/// Groups of rules.
pub const GROUPS: &str = "groupC";
/// Each firewall's hit counts.
pub const HITS: &str = "hitC";
/// The ids in use, which people and machines share.
pub const IDS: &str = "idC";
/// The hashes of join tokens.
pub const JOIN_TOKENS: &str = "joinC";
/// The keys of the CA and for signing tokens.
pub const KEYS: &str = "keyC";
/// Address lists.
pub const LISTS: &str = "listC";
/// Named addresses, services and other objects that rules refer to.
pub const OBJECTS: &str = "objectC";
/// Each organisation's settings.
pub const ORGANISATIONS: &str = "organisationC";
/// The live progress of deployments.
pub const PROGRESS: &str = "progressC";
/// Deployments that are to be started or cancelled.
pub const QUEUE: &str = "queueC";
/// Agents' reports that the SMC has yet to take.
pub const REPORTS: &str = "reportC";
/// Revisions of the configuration.
pub const REVISIONS: &str = "revisionC";
/// Resolved rule sets.
pub const RULE_SETS: &str = "rulesetC";
/// The nodes' addresses and the CA's certificate.
pub const SERVER: &str = "serverC";
/// The pushed files.
pub const SOURCES: &str = "sourceC";
/// Each agent's last status.
pub const STATUS: &str = "statusC";
/// Local users and their password hashes.
pub const USERS: &str = "userC";
/// The workers' keys.
pub const WORKERS: &str = "workerC";

/// Orders, bans and proof requests from the SMC. It is in an agent's space.
pub const SETTINGS: &str = "settingsC";
