//! Subscriber records, sharded by key, and the store of distinct capabilities.
