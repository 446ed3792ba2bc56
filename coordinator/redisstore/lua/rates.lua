-- The twin of ledger.Draw. Each of KEYS is a rate's record, which expires when its buckets are
-- full. Amounts are pairs of requests and tokens, in nanoseconds of refill (see store.Refill).
--
-- ARGV: from 2 on, for each key: the amount to settle, and then each demand's cost, capacity
-- and patience. It returns for each key the waits of the demands that were tried.

local RATE, RATE_SIZE = '<c8Bddd', 33
local AMOUNT_SIZE, DEMAND_SIZE, MAX_REFILL = 16, 48, 30 * 24 * HOUR * 1e3

local function bounded(amount) return max(0, min(amount, MAX_REFILL)) end

-- loadDebt returns what a rate's buckets lack at present. A damaged record counts as full.
local function loadDebt(key)
  local data, damaged = fetch(key)
  if damaged then call('DEL', key) end
  if not data or #data ~= RATE_SIZE then return 0, 0 end
  local _, _, at, requests, tokens = unpack(RATE, data)
  local elapsed = max(0, wall - at) * 1e3
  return bounded(requests - elapsed), bounded(tokens - elapsed)
end

local function saveDebt(key, requests, tokens)
  local longest = max(requests, tokens)
  if longest == 0 then return call('DEL', key) end
  call('HSET', key, 'state', pack(RATE, MARK, FORMAT, wall, requests, tokens))
  call('PEXPIRE', key, string.format('%.0f', longest / 1e6 + 1000))
end

local function draw(key, request)
  local requests, tokens = loadDebt(key)
  local settleRequests, settleTokens = unpack('<dd', request)
  requests, tokens = bounded(requests + settleRequests), bounded(tokens + settleTokens)
  local waits = {}
  for at = 1 + AMOUNT_SIZE, #request, DEMAND_SIZE do
    local costR, costT, capacityR, capacityT, patienceR, patienceT = unpack('<dddddd', request, at)
    local debtR, debtT = bounded(requests + costR), bounded(tokens + costT)
    local waitR, waitT = bounded(debtR - capacityR), bounded(debtT - capacityT)
    waits[#waits + 1] = pack('<dd', waitR, waitT)
    if waitR <= patienceR and waitT <= patienceT then
      requests, tokens = debtR, debtT
      if waitR + waitT > 0 then break end
    end
  end
  saveDebt(key, requests, tokens)
  return table.concat(waits)
end

local replies = {}
for i, key in ipairs(KEYS) do replies[i] = draw(key, ARGV[i + 1]) end
return replies
