-- A round and its reply, as round.go packs and unpacks them.
--
-- KEYS: the fleet, the list of pools, the index, the crowd's two, the queue's two indexes, and
-- from FIRST_POOL on the pool of each request that has one.
-- ARGV: 2 the instance; then three for each request: itself, its query keys and identity, its new state.

local INSTANCE, REQUEST = '<c8ddddIIIIIIII', '<c8IBIIIIIddIIIIBddIIIII'
local DEMAND, DEMAND_SIZE = '<BBBBBc32', 37
local RESULT = '<BBBBIIIddddddddddIII'
local QUERY_KEYS_SIZE, FIRST_POOL = 32, 8

-- indexDue is store.IndexDue, for a pool that is used now.
local function indexDue(used)
  return floor(used / MINUTE) ~= floor(wall / MINUTE)
end
