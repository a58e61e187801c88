-- A member's heartbeat in one partition. It also drops names of expired records from the log.
-- KEYS: meta, log.
-- ARGV: the epoch, the highest expired score, meta's time to live in ms, a field and its value.
local meta, log = KEYS[1], KEYS[2]
if redis.call('HGET', meta, 'epoch') ~= ARGV[1] then
  return redis.error_reply('EPOCH Redis has lost data')
end
redis.call('HSET', meta, ARGV[4], ARGV[5])
redis.call('PEXPIRE', meta, ARGV[3])
local expired = redis.call('ZCOUNT', log, '-inf', ARGV[2])
if expired > 0 then
  redis.call('ZREMRANGEBYRANK', log, 0, math.min(expired, 2000) - 1)
end
return expired
