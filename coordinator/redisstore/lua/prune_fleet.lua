-- Once a minute for the whole fleet, forgets the members that are gone, and
-- returns the list of pools in KEYS[2] so that they are looked at too.

local fleet = loadFleet()
if fleet.data == '' or math.abs(wall - (tonumber(call('HGET', KEYS[1], 'pruned')) or 0)) < MINUTE then return {} end
call('HSET', KEYS[1], 'pruned', string.format('%.0f', wall))

crowd.open(fleet)
for _, field in ipairs(call('HKEYS', KEYS[1])) do
  local id = idOf(field, 'member') or idOf(field, 'watch')
  if id and not search(fleet, id) and not crowd.has(id) and not subscribed(id) then call('HDEL', KEYS[1], field) end
end
local pools = callAnyType('SMEMBERS', KEYS[2])
return pools.err and {} or pools
