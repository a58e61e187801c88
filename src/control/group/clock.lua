-- The group's time in microseconds: Redis's clock, shifted so that it never steps back.
-- KEYS: the first partition's meta.
-- ARGV: a time that has surely passed, the generation that the caller knows, 1 to start a new
-- generation, the time to live in ms.
-- Returns the time, the generation before, and the generation now.
local state = redis.call('HMGET', KEYS[1], 'shift', 'time', 'generation')
local clock = redis.call('TIME')
clock = clock[1] * 1000000 + clock[2]
local now = math.max(clock + (state[1] or 0), tonumber(state[2] or 0), tonumber(ARGV[1]))
local before = math.max(tonumber(state[3] or 0), tonumber(ARGV[2]))
local generation = ARGV[3] == '1' and math.max(now, before + 1) or before
local function text(number)
  return string.format('%d', number)
end
redis.call('HSET', KEYS[1], 'shift', text(now - clock), 'time', text(now),
  'generation', text(generation))
redis.call('PEXPIRE', KEYS[1], ARGV[4])
return { now, before, generation }
