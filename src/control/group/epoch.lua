-- Starts a new epoch in one partition, which voids its values, unless another member just has.
-- KEYS: meta.
-- ARGV: the epoch to end (0 for none), the new one, the layout's version, the time to live in ms.
if (redis.call('HGET', KEYS[1], 'epoch') or '0') == ARGV[1] then
  redis.call('HSET', KEYS[1], 'epoch', ARGV[2], 'layout', ARGV[3])
  redis.call('PEXPIRE', KEYS[1], ARGV[4])
end
return 0
