-- A step and its reply, as step.go packs and unpacks them.
--
-- KEYS: the fleet and, unless the step is a heartbeat, the list of pools and the pool.
-- ARGV: 2 the instance's part, 3 the pool's part, 4 the identity, 5 new knowledge.

local INSTANCE_STEP, POOL_STEP = '<c8ddddIIIIIIIIIB', '<c8IIIIddIIBddIIIII'
local WANT, WANT_SIZE = '<BBBc32', 35
local FLEET_REPLY, POOL_REPLY = '<BBI', '<BBBIIIdddddddddd'
