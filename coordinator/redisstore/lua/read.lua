-- Returns the state, identity and knowledge of each pool in KEYS that has any.

local pools = {}
for _, key in ipairs(KEYS) do
  local state = fetch(key)
  if state then
    local rest = call('HMGET', key, 'identity', 'knowledge')
    pools[#pools + 1] = {state, rest[1] or '', rest[2] or ''}
  end
end
return pools
